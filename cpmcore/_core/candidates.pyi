from cpmcore._typing import Array, Floats, Ints

DTYPES: tuple[type, ...]

def sums(
    G: Array, rows: Ints, top: Ints, springs: Floats, weights: Floats, up: Floats, per_pivot: Floats
) -> tuple[Floats, Floats, Floats]: ...
