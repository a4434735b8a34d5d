"""Any container and dtype in, typed columns out."""

from cpmcore._columns.arrays import (
    aligned,
    as_array,
    as_count,
    as_flags,
    as_floats,
    as_groups,
    as_vector,
    as_weights,
    frozen,
    is_missing,
    missing_error,
    one_per_row,
    require_choice,
    require_same_order,
)
from cpmcore._columns.design import (
    Design,
    Variable,
    as_matrix,
    number_variable,
    require_finite_columns,
)

__all__ = [
    "Design",
    "Variable",
    "aligned",
    "as_array",
    "as_count",
    "as_flags",
    "as_floats",
    "as_groups",
    "as_matrix",
    "as_vector",
    "as_weights",
    "frozen",
    "is_missing",
    "missing_error",
    "number_variable",
    "one_per_row",
    "require_choice",
    "require_finite_columns",
    "require_same_order",
]
