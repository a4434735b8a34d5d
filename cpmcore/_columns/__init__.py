"""Any container and dtype in, typed columns out: the only code that inspects a user's object."""

from cpmcore._columns.arguments import (
    aligned,
    as_count,
    as_flags,
    as_floats,
    as_labels,
    as_vector,
    as_weights,
    frozen,
    require_choice,
)
from cpmcore._columns.column import Column, Labels, plain_levels, spelled_alike
from cpmcore._columns.containers import decimal_of, index_of, read, require_same_order
from cpmcore._columns.dates import day_order, is_date
from cpmcore._columns.design import (
    Design,
    Variable,
    as_covariates,
    as_scale_columns,
    number_variable,
    require_finite_columns,
)
from cpmcore._columns.frames import Frame, Matrix, has_rows, several
from cpmcore._columns.plain import is_plain_vector
from cpmcore._errors import missing_error

__all__ = [
    "Column",
    "Design",
    "Frame",
    "Labels",
    "Matrix",
    "Variable",
    "aligned",
    "as_count",
    "as_covariates",
    "as_flags",
    "as_floats",
    "as_labels",
    "as_scale_columns",
    "as_vector",
    "as_weights",
    "day_order",
    "decimal_of",
    "frozen",
    "has_rows",
    "index_of",
    "is_date",
    "is_plain_vector",
    "missing_error",
    "number_variable",
    "plain_levels",
    "read",
    "require_choice",
    "require_finite_columns",
    "require_same_order",
    "several",
    "spelled_alike",
]
