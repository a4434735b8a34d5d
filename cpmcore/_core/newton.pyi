from collections.abc import Callable
from typing import TypeVar

from cpmcore._core.problem import Problem, Solution
from cpmcore._typing import Floats

_Point = TypeVar("_Point")

def next_stiffening(stiffening: float, t: float, exact: bool) -> float: ...
def search_line(
    moved: Callable[[float], tuple[_Point, float]],
    objective: float,
    slope: float,
    shrink: float,
    total_weight: float,
    noise: float = 0.0,
) -> tuple[float, _Point | None]: ...
def maximize(
    problem: Problem,
    cut: Floats,
    beta: Floats,
    max_iter: int,
    threads: int = 1,
    tolerance: float = 0.0,
    first_pivot: float = 0.0,
) -> Solution: ...
