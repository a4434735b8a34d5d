from cpmcore._typing import Array

def survey(
    content: bytes, start: int, line: int, sep: int
) -> tuple[Array, Array, Array, list[tuple[int, int]], int]: ...
