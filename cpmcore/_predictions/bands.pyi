from cpmcore._typing import Floats, Ints

def errors(
    variance: Floats, covariance: Floats, x: Floats, own: Floats, rows: Ints, cuts: Ints
) -> Floats: ...
def crossings(
    variance: Floats,
    covariance: Floats,
    x: Floats,
    own: Floats,
    rows: Ints,
    cut: Floats,
    target: Floats,
    category: Ints,
    z: Floats,
    stride: bool,
) -> Ints: ...
