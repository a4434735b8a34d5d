from cpmcore._typing import Floats, Ints

def add(
    first: Ints,
    last: Ints,
    g_low: Floats,
    g_high: Floats,
    g_eta: Floats,
    d_cut: Floats,
    d_eta: Floats,
    units: Ints,
    totals: Floats,
) -> None: ...
