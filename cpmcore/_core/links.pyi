from typing import NamedTuple

from numpy.typing import ArrayLike

from cpmcore._typing import Floats

LINKS: tuple[str, ...]

class Terms(NamedTuple):
    log_p: Floats
    g_high: Floats
    g_low: Floats
    g_eta: Floats
    e_high: Floats
    e_low: Floats
    c: Floats

def use_portable(portable: bool) -> None: ...
def instruction_set() -> str: ...
def terms(link: str, high: Floats, low: Floats, eta: Floats) -> Terms: ...
def cdf(link: str, t: ArrayLike) -> Floats: ...
def survival(link: str, t: ArrayLike) -> Floats: ...
def density(link: str, t: ArrayLike) -> Floats: ...
def quantile(link: str, p: ArrayLike) -> Floats: ...
