from cpmcore._typing import Floats, Ints

def solve(
    starts: Ints,
    rows: Ints,
    g: Floats,
    scores: Floats,
    kind: Ints,
    weights: Floats,
    values: Floats,
    shares: Floats,
) -> Floats: ...
