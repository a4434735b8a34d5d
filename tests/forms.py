"""One small simulated data set, and every form in which a user might hold it.

A form says how to make a column of each kind from a list, in which None is missing, and how to
join columns into a table. A kind that it leaves out stays as the reference form has it.
"""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
from scipy import sparse

N = 90
GRADES = ["3", "2", "1"]  # in rising order


def _simulate():
    rng = np.random.default_rng(5)
    x, k = rng.integers(-8, 9, N) / 4, rng.integers(0, 3, N)
    raw = np.exp(0.4 * x + 0.2 * k + 0.4 * rng.logistic(size=N)).round(1)
    limit = rng.choice([0.3, 0.7], N)
    days = rng.integers(0, 2000, N).tolist()
    columns = {
        "raw": ("float", raw),
        "y": ("float", np.maximum(raw, limit)),
        "high": ("float", (np.maximum(raw, limit) + 0.5 * (k == 0)).round(1)),
        "limit": ("float", limit),
        "below": ("flag", raw < limit),
        "text": ("text", np.where(raw < limit, "ND", raw.astype(str))),
        "grade": ("ordered", np.take(GRADES, np.digitize(raw, [0.9, 1.6]))),
        "stage": ("ordered", rng.choice(GRADES, N)),
        "x": ("float", x),
        "z": ("float", rng.integers(-4, 5, N) / 2),
        "k": ("int", k),
        "w": ("int", rng.integers(1, 4, N)),
        "site": ("text", rng.choice(["south", "north", "east"], N)),
        "id": ("id", 10**17 + np.arange(N) // 3),
        "day": ("date", [datetime.date(2018, 1, 1) + datetime.timedelta(d) for d in days]),
    }
    data = {name: (kind, np.asarray(v).tolist()) for name, (kind, v) in columns.items()}
    for row, name in enumerate(["y", "below", "x", "k", "site", "id", "day", "stage"], 3):
        kind, values = data[name]
        data[f"{name}_gap"] = kind, [None if i == row else v for i, v in enumerate(values)]
    return data


DATA = _simulate()


def ordered(values):
    return pd.Categorical(values, GRADES, ordered=True)


class Form:
    def __init__(self, table=dict, **makers):
        self.join, self.makers = table, {"ordered": ordered} | makers

    def __getitem__(self, name):
        kind, values = DATA[name]
        return self.makers.get(kind, self.makers.get("rest", list))(values)

    def table(self, *names):
        return self.join({name.removesuffix("_gap"): self[name] for name in names})

    def matrix(self, *names):
        return self.table(*names)


class Arrays(Form):
    """Whose matrices have no names."""

    def __init__(self, stack=lambda matrix: matrix, **makers):
        super().__init__(**makers)
        self.stack = stack

    def matrix(self, *names):
        if not {DATA[name][0] for name in names} <= {"float", "int", "flag"}:
            return self.table(*names)
        columns = [self[name] for name in names]
        masked = any(isinstance(column, np.ma.MaskedArray) for column in columns)
        return self.stack((np.ma if masked else np).column_stack(columns))


def array(dtype):
    return lambda v: np.array(
        v, object if None in v and np.dtype(dtype).kind not in "fM" else dtype
    )


def masked(dtype):
    """What lies under the mask is a plausible value."""
    return lambda v: np.ma.array([v[0] if c is None else c for c in v], dtype, mask=pd.isna(v))


def series(dtype):
    return lambda values: pd.Series(values, dtype=dtype)


def categories(values):
    return series(object)(values).astype("category")


def each(convert, then=list):
    return lambda values: then([None if cell is None else convert(cell) for cell in values])


def midnight(day):
    return datetime.datetime(day.year, day.month, day.day)


def arrow(kind):
    return lambda values: pa.array(values, kind)


def dictionary(values):
    codes = [None if cell is None else GRADES.index(cell) for cell in values]
    return pa.DictionaryArray.from_arrays(pa.array(codes, pa.int8()), GRADES, ordered=True)


def chunked(make):
    return lambda values: pa.chunked_array([make(values)[:40], make(values)[40:]])


def backed(make):
    return lambda values: pd.Series(pd.arrays.ArrowExtensionArray(make(values)))


def polar(dtype):
    return lambda values: pl.Series(values).cast(dtype)


def shifted(columns):
    return pd.DataFrame(columns).set_axis(range(100, 100 + N))


_POLARS = {"rest": pl.Series, "ordered": polar(pl.Enum(GRADES))}
_ARROW = {"rest": pa.array, "ordered": dictionary}
_TOKYO = each(midnight, lambda v: pd.Series(pd.to_datetime(v)).dt.tz_localize("Asia/Tokyo"))

REFERENCE = Form()
FORMS = {
    "tuples": Form(rest=tuple),
    "lists with nan": Form(rest=lambda v: [np.nan if cell is None else cell for cell in v]),
    "lists of scalars": Form(float=each(np.float32), int=each(np.int8), flag=each(np.bool_)),
    "lists of decimals": Form(float=each(lambda v: Decimal(str(v))), id=each(Decimal)),
    "nested lists": Arrays(lambda matrix: matrix.tolist(), rest=array(object)),
    "words for flags": Form(flag=each(lambda v: "YN"[not v]), id=each(str), date=each(midnight)),
    "yes and no": Form(flag=each(lambda v: " yes" if v else "No")),
    "SAS transport": Form(**dict.fromkeys(["flag", "int"], each(lambda v: v or 16.0**-65))),
    "float64": Arrays(float=array("f8"), int=array("i8"), flag=array("?"), id=array("i8")),
    "float32": Arrays(float=array("f4"), int=array("f4"), flag=array("f4"), date=array("M8[D]")),
    "float16": Arrays(float=array("f2"), int=array("i1"), flag=array("u1"), id=array("u8")),
    "long double": Arrays(float=array("g"), int=array("u2"), text=array("U"), date=array("M8[ns]")),
    "big-endian": Arrays(float=array(">f4"), int=array(">i4"), flag=array(">i2"), text=array("S")),
    "objects": Arrays(rest=array(object)),
    "column order": Arrays(np.asfortranarray, float=array("f8"), int=array("i4")),
    "masked": Arrays(
        float=masked("f4"),
        int=masked("i8"),
        flag=masked("?"),
        id=masked("i8"),
        text=masked("U5"),
        date=masked("M8[s]"),
    ),
    "sparse array": Arrays(
        lambda m: sparse.csr_array(m.astype(float)), float=array("f8"), int=array("f8")
    ),
    "sparse matrix": Arrays(
        lambda m: sparse.coo_matrix(m.astype("f4")), float=array("f4"), int=array("f4")
    ),
    "pandas": Form(
        pd.DataFrame, rest=pd.Series, id=series(object), ordered=lambda v: pd.Series(ordered(v))
    ),
    "pandas float32": Form(shifted, float=array("f4"), id=array("i8"), date=array("M8[ms]")),
    "pandas objects": Form(pd.DataFrame, rest=series(object)),
    "pandas categories": Form(pd.DataFrame, **dict.fromkeys(["text", "flag", "id"], categories)),
    "pandas nullable": Form(
        pd.DataFrame,
        float=series("Float32"),
        int=series("UInt8"),
        flag=series("boolean"),
        id=series("Int64"),
        text=series("string"),
        date=_TOKYO,
    ),
    "pandas sparse": Form(pd.DataFrame, float=series("Sparse[float64]"), id=series("Int64")),
    "pandas Arrow": Form(
        pd.DataFrame,
        rest=backed(pa.array),
        ordered=backed(dictionary),
        float=backed(arrow(pa.float32())),
    ),
    "pandas indexes": Form(
        rest=lambda v: pd.Index(v, dtype=object), float=lambda v: pd.array(v, "Float64")
    ),
    "one-column frames": Form(
        rest=lambda v: series(object)(v).to_frame(),
        ordered=lambda v: pd.DataFrame({"a": ordered(v)}),
    ),
    "dict of series": Form(rest=series(object)),
    "polars": Form(pl.DataFrame, **_POLARS),
    "polars narrow": Form(
        pl.DataFrame,
        **_POLARS,
        float=polar(pl.Float32),
        int=polar(pl.UInt8),
        text=polar(pl.Categorical),
        date=polar(pl.Datetime("ns")),
    ),
    "polars wide": Form(
        pl.DataFrame, **_POLARS, id=polar(pl.Int128), date=polar(pl.Datetime("ms"))
    ),
    "pyarrow": Form(pa.table, **_ARROW),
    "pyarrow chunks": Form(
        pa.table,
        rest=chunked(pa.array),
        ordered=chunked(dictionary),
        float=chunked(arrow(pa.float32())),
    ),
    "pyarrow batch": Form(
        pa.RecordBatch.from_pydict,
        **_ARROW,
        text=lambda v: pa.array(v).dictionary_encode(),
        date=each(midnight, pa.array),
    ),
}
