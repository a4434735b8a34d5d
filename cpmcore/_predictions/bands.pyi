from cpmcore._typing import Floats, Ints

def crossings(
    cut: Floats,
    variance: Floats,
    with_border: Floats,
    x: Floats,
    own: Floats,
    rows: Ints,
    target: Floats,
    category: Ints,
    z: Floats,
    stride: bool,
) -> Ints: ...
