from cpmcore._core.links import Terms
from cpmcore._core.problem import Problem
from cpmcore._typing import Floats, Ints

WIDEST: dict[str, float]

class Integrals:
    lead_means: Floats
    own_cuts: Ints
    def __init__(
        self,
        problem: Problem,
        starts: Ints,
        time: Floats | None,
        tolerance: float,
        threads: int,
        posteriors: bool = False,
        weights: bool = False,
    ) -> None: ...
    def evaluate(self, cut: Floats, beta: Floats, L: Floats) -> float: ...
    def terms(self) -> Terms: ...
    def covariance_times(self, places: Ints, d_cut: Floats, result: Floats) -> None: ...
    def border(self, B: Floats, axes: Floats) -> tuple[Floats, Floats]: ...
    def with_z(self) -> tuple[Floats, Floats]: ...
    def nodes(self) -> tuple[Floats, Floats, Ints, Floats]: ...
