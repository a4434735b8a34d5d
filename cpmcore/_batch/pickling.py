"""Send work to joblib's processes with its arrays as they are.

joblib sends a view of a memory map by the name of its file. But it garbles a view that is
transposed or reversed, and loses the edits to a copy-on-write map. So a parcel shows it only whole
maps, and makes each view again on arrival. The rest goes by cloudpickle, which can take a lambda.
"""

from __future__ import annotations

import io
import mmap
import pickle
from functools import cached_property
from typing import Any

import numpy as np

from cpmcore._typing import Array

try:
    from cloudpickle import CloudPickler
except ImportError:  # before its version 1.6, joblib had a copy of its own
    from joblib.externals.cloudpickle import CloudPickler

View = tuple[Any, ...] | None  # shape, dtype, offset and strides within a map


class Parcel:
    def __init__(self, item: Any) -> None:
        self.item = item

    def __reduce__(self) -> tuple[Any, ...]:
        return _opened, self._packed

    @cached_property
    def _packed(self) -> tuple[bytes, list[tuple[Array, View]]]:
        """Kept, since joblib writes a large array out only once if it sees the same one again."""
        file = io.BytesIO()
        packer = _Packer(file)
        packer.dump(self.item)
        return file.getvalue(), list(map(_as_sent, packer.arrays))


def call(work: Parcel, batch: Parcel) -> Any:
    return work.item(batch.item)


class _Packer(CloudPickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, protocol=4)
        self.arrays: list[Array] = []
        self.places: dict[int, int] = {}

    def persistent_id(self, item: Any) -> int | None:
        if type(item) not in (np.ndarray, np.memmap) or item.dtype.hasobject:
            return None
        if id(item) not in self.places:
            self.places[id(item)] = len(self.arrays)
            self.arrays.append(item)
        return self.places[id(item)]


def _as_sent(array: Array) -> tuple[Array, View]:
    whole: Any = array
    while (base := getattr(whole, "base", None)) is not None and not isinstance(base, mmap.mmap):
        whole = base
    if base is None:
        return array, None
    if not array.size or getattr(whole, "mode", "c") == "c" or not whole.filename:
        return np.array(array), None
    offset = array.ctypes.data - whole.ctypes.data
    return whole, (array.shape, array.dtype, offset, array.strides)


def _as_it_was(array: Array, view: View) -> Array:
    if view is None:
        return array
    shape, dtype, offset, strides = view
    return np.ndarray(shape, dtype, array.ravel("K"), offset, strides)


def _opened(data: bytes, sent: list[tuple[Array, View]]) -> Parcel:
    arrays = [_as_it_was(*one) for one in sent]

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, place: int) -> Array:
            return arrays[place]

    return Parcel(Unpacker(io.BytesIO(data)).load())
