"""Texts that Arrow holds get the codes that pandas gives them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from cpmcore._columns import read

pa = pytest.importorskip("pyarrow")
pytest.importorskip("pandas", "2.2", "before which a large_string is not read as codes")

LABELS = {
    "short": ["", "a", "a\0", "b", "ab", "µg/L", "東京", "12345678", "123456789"],
    "alike at both ends": [f"Hospital {k:03} of the north" for k in range(100)],
    "prefixes": ["x" * k for k in range(20)],
    "one too many": [str(k) for k in range(129)],
    "many": [str(k) for k in range(400)],
    "blank": [""],
    "with a gap": ["a", None],
}


@pytest.mark.parametrize("rows", [slice(None), slice(7, -5), slice(3, 4), slice(0)])
@pytest.mark.parametrize("name", LABELS)
def test_the_codes_are_those_of_pandas(name, rows):
    cells = np.random.default_rng(0).choice(np.array(LABELS[name], object), 2000).tolist()
    texts = pd.Series(pd.arrays.ArrowExtensionArray(pa.array(cells, pa.large_string())))[rows]
    column, (codes, levels) = read(texts, "x", coded=True), texts.factorize()
    assert_array_equal(column.values, codes)
    assert column.levels == levels.tolist()
