from cpmcore._core.problem import Problem, Solution
from cpmcore._typing import Floats

def maximize(
    problem: Problem,
    cut: Floats,
    beta: Floats,
    max_iter: int,
    threads: int = 1,
    tolerance: float = 0.0,
    first_pivot: float = 0.0,
) -> Solution: ...
