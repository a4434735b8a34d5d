from cpmcore._typing import Floats, Ints

def crossings(
    cut: Floats,
    variance: Floats,
    with_beta: Floats,
    Z: Floats,
    slope_variance: Floats,
    rows: Ints,
    target: Floats,
    category: Ints,
    z: Floats,
) -> Ints: ...
