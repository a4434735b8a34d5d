"""Make NumPy's default integer 32 bits wide inside cpmcore, as it is on Windows before NumPy 2.

`pytest -p narrow_integers` runs any tests so. Methods, as in `flags.cumsum()`, are out of reach.
"""

import pkgutil
from contextlib import suppress
from importlib import import_module

import numpy as np
import pytest

import cpmcore

# These choose the default integer when no argument has 64 bits. Those that give indices do not.
CHOOSERS = """append arange array asarray ascontiguousarray atleast_1d column_stack concatenate
    cumprod cumsum diff empty fromiter full hstack indices insert linspace ones repeat select sort
    stack sum tile vstack where zeros""".split()  # noqa: SIM905
# The arguments that decide the type, where counts and shapes do not.
DECIDING = dict.fromkeys(["empty", "full", "ones", "zeros"], slice(1, None))
DECIDING |= {"repeat": slice(1), "tile": slice(1)}


def is_wide(value):
    if isinstance(value, list | tuple):
        return any(map(is_wide, value))
    if isinstance(value, type | str):
        return value in (np.int64, np.intp, "int64", "i8", "<i8")
    if isinstance(value, int):
        return abs(value) >= 2**31
    dtype = value if isinstance(value, np.dtype) else getattr(value, "dtype", "")
    return str(dtype).lower() in ("int64", "uint32")


def narrowed(name):
    function = getattr(np, name)

    def call(*args, **options):
        result = function(*args, **options)
        data = args[DECIDING.get(name, slice(None))]
        if isinstance(result, np.ndarray) and result.dtype == np.int64:
            return result if is_wide([data, options.get("dtype")]) else result.astype(np.int32)
        return result

    return call


class NarrowNumPy:
    def __getattr__(self, name):
        return narrowed(name) if name in CHOOSERS else getattr(np, name)


def narrow(monkeypatch):
    for found in pkgutil.walk_packages(cpmcore.__path__, "cpmcore.", lambda name: None):
        with suppress(ImportError):  # of an extra
            module = None if found.name.endswith("__main__") else import_module(found.name)
            if getattr(module, "np", None) is np:
                monkeypatch.setattr(module, "np", NarrowNumPy())


def pytest_sessionstart():
    narrow(pytest.MonkeyPatch())
