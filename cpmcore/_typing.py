"""Names for the array types in signatures."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]  # float64 always; NumPy's stubs often cannot tell
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Codes = NDArray[np.int8]
Array = NDArray[Any]
MaybeSparse = Any  # Floats, or a SciPy CSR array
