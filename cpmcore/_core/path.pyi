from cpmcore._typing import Floats, Ints

def factor(e: Floats, c: Floats) -> tuple[Floats, Floats, Floats, Floats]: ...
def solve(up: Floats, per_pivot: Floats, B: Floats) -> None: ...
def scatter(cuts: Ints, times: Floats, X: Floats, B: Floats) -> None: ...
def sweep_clusters(
    top: Ints, cluster: Ints, n_clusters: int, a: Floats, b: Floats, up: Floats, diagonal: Floats
) -> tuple[Floats, Floats]: ...
def explained(
    rows: Ints,
    top: Ints,
    e_low: Floats,
    e_top: Floats,
    e_row: Floats,
    up: Floats,
    per_pivot: Floats,
    X: Floats,
) -> tuple[Floats, Floats]: ...
