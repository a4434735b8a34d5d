from cpmcore._typing import Array, Floats, Ints

DTYPES: tuple[type, ...]

def sums(
    G: Array,
    base: Floats,
    rows: Ints,
    top: Ints,
    springs: Floats,
    weights: Floats,
    up: Floats,
    per_pivot: Floats,
    codes: Ints,
    n_levels: int,
) -> Floats: ...
