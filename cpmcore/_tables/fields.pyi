from collections.abc import Iterable

from cpmcore._typing import Array, Floats, Ints

KINDS: tuple[str, ...]

def split(
    content: bytes,
    starts: Ints,
    first: int,
    stop: int,
    sep: int,
    mark: int,
    missing: Iterable[str],
    slots: Array,
    numbers: Floats,
    bounds: Ints,
) -> Array: ...
def distinct(content: bytes, bounds: Ints) -> tuple[Ints, list[str]]: ...
