"""Send work to joblib's processes with its arrays as they are.

joblib sends a view of a memory map by the name of its file. But it garbles a view that is
transposed or reversed, loses the edits to a copy-on-write map, and reads whichever file has that
name by now. So a parcel shows it only whole maps that their names still lead to, and makes each
view again on arrival. The rest goes by cloudpickle, which can take a lambda.
"""

from __future__ import annotations

import io
import mmap
import pickle
import sys
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cpmcore._errors import InputError
from cpmcore._typing import Array

try:
    from cloudpickle import CloudPickler
except ImportError:  # before its version 1.6, joblib had a copy of its own
    from joblib.externals.cloudpickle import CloudPickler


class View(NamedTuple):
    """Where an array lies within a map of a file."""

    file: str | None
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    offset: int
    strides: tuple[int, ...]


class Parcel:
    def __init__(self, item: Any, replaced: bool = False) -> None:
        self.item, self.replaced = item, replaced

    def __reduce__(self) -> tuple[Any, ...]:
        return _opened, self._packed

    @cached_property
    def _packed(self) -> tuple[bytes, list[tuple[Array, View | None]]]:
        """Kept, since joblib writes a large array out only once if it sees the same one again."""
        file = io.BytesIO()
        packer = _Packer(file)
        packer.dump(self.item)
        return file.getvalue(), list(map(_as_sent, packer.arrays))


def call(work: Parcel, batch: Parcel) -> Any:
    if work.replaced or batch.replaced:
        raise InputError("The file of a memory map was replaced while workers read it. Try again.")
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


def _as_sent(array: Array) -> tuple[Array, View | None]:
    whole: Any = array
    while (base := getattr(whole, "base", None)) is not None and not isinstance(base, mmap.mmap):
        whole = base
    if base is None:
        return array, None
    if not array.size or getattr(whole, "mode", "c") == "c" or not whole.filename:
        return np.array(array), None
    file = _file_of(whole)
    if sys.platform != "win32" and not _has_its_name(file, whole.filename):  # Windows locks it
        return np.array(array), None
    offset = array.ctypes.data - whole.ctypes.data
    return whole, View(file, array.shape, array.dtype, offset, array.strides)


def _file_of(mapped: Array) -> str | None:
    """The device and inode behind a map, where the system tells, as Linux does."""
    address = mapped.ctypes.data
    with suppress(OSError), open("/proc/self/maps", errors="replace") as maps:
        for line in maps:
            span, _, _, device, inode = line.split()[:5]
            start, stop = span.split("-")
            if int(start, 16) <= address < int(stop, 16):
                return f"{device} {inode}"
    return None


def _has_its_name(file: str | None, name: str) -> bool:
    try:
        return file is not None and file == _file_of(np.memmap(name, mode="r", shape=1))
    except (OSError, ValueError):  # it is gone, or empty
        return False


def _as_it_was(array: Array, view: View | None) -> Array:
    if view is None:
        return array
    return np.ndarray(view.shape, view.dtype, array.ravel("K"), view.offset, view.strides)


def _opened(data: bytes, sent: list[tuple[Array, View | None]]) -> Parcel:
    if any(view and view.file != _file_of(array) for array, view in sent):
        return Parcel(None, replaced=True)  # an error raised here would break the pool
    arrays = [_as_it_was(*one) for one in sent]

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, place: int) -> Array:
            return arrays[place]

    return Parcel(Unpacker(io.BytesIO(data)).load())
