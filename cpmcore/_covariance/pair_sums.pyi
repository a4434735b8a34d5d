from cpmcore._typing import Floats, Ints

def sweep(
    spans: Ints, places: Ints, units: Ints, values: Floats, n_units: int
) -> tuple[Floats, Floats]: ...
