from cpmcore._core.problem import Problem
from cpmcore._typing import Floats

def regress(problem: Problem, masses: Floats, cuts: Floats) -> tuple[Floats, Floats] | None: ...
