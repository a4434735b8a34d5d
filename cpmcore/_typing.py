"""Names for the types in signatures: arrays, and options that take a few words."""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]  # float64 always; NumPy's stubs often cannot tell
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Codes = NDArray[np.int8]
Array = NDArray[Any]
MaybeSparse = Any  # Floats, or a SciPy CSR array

Link = Literal["logit", "probit", "loglog", "cloglog", "cauchit"]
Cov = Literal["model", "sandwich", "jackknife"]
Missing = Literal["drop", "raise"]
Given = Literal["population", "typical", "group"]
QuantileMethod = Literal["auto", "weighted", "step", "lower", "upper"]
ResidualKind = Literal["probability", "quantile"]
Test = Literal["lr", "wald", "score"]
By = Literal["term", "variable"]
DecimalMark = Literal[".", ","]
