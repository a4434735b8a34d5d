from cpmcore._typing import Codes, Floats, Ints

def encode(
    keys: Ints, order: Ints, given_kind: Codes, threads: int
) -> tuple[Floats, Codes, Ints, Ints, Floats, int, int]: ...
