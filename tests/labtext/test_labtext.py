"""Lab results as text: the notations, the limits that words need, and what must be refused."""

import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cpmcore import InputError, Outcome
from cpmcore._censoring import ABOVE, AT_LEAST, AT_MOST, BELOW, MEASURED, label
from cpmcore._labtext.lexicon import FILLERS
from cpmcore._labtext.results import parse_results

LIMITS = {"limit": 2, "quantitation_limit": 7, "upper_limit": 900}
fuzz = settings(derandomize=True, max_examples=200, deadline=None, database=None)


def read(texts, **options):
    """The parsed results as labels such as "<20"."""
    values, kind, high = parse_results(texts, **options)
    return list(map(label, values, kind, values if high is None else high))


NOTATIONS = {
    "<20": "<20|< 20|＜20|＜２０|<2.0E1|<2.0 E+01|<20 copies/mL|20 U|20U|20 UJ|20 (U)|ND (<20)"
    "|ND<20|less than 20|20 U g/L|20 U, g/L|20 U U/L|20 U/mL U|20 mg/L ND|<20 J|<\u00a020",
    ">10000000": ">1e7|> 10,000,000|>10 000 000|>10'000'000|>10^7|>1,00,00,000|>1e7 detected",
    "<=0.5": "<=0.5|≤0.5|< = .5|=<0.5|≦0,5",
    ">=128": ">=128|≥128|≥ 128 µg/mL",
    "<2": "ND|N.D.|BDL|<LOD|< LDL|TND|Not Detected|Target not detected|Undetectable|OOR <"
    "|Non-detect",
    "<7": "BLQ|BLOQ|<LLOQ|< LOQ",
    "<=2": "≤LOD",
    ">900": ">ULOQ|ALQ|TNTC|OOR >",
    "[2, 7)": "Detected Not Quantified|Detected, not quantified|DNQ|Detected <LLOQ|3 DNQ",
    "[2, 20)": "<20 detected|Detected <20|<20 copies/mL detected|Detected, < 20",
    "3.2": "3.2|3.2 J|E3.2|~3.2|=3.2|+3.2|3,2|3.2 E|3.2 x10^3/uL|3.2%|32e-1",
    "20": "20 U/mL|20 U / mL|20 IU|20.|20 detected|20 mL/min/1.73m2|20 CFU/100 mL|20 log10 cp/mL",
    "300": "3E2|3 x 10^2|3×10²|3*10**2|3 x 10^2 CFU/mL|3 x 10^2/mL",
    "1234.5": "1.234,5|1,234.5|1 234,5|1\u202f234.5",
    "0.0012": "1.2 × 10⁻³|1.2e−3|E.0012|0,0012",
    "<-2": "<-2|< −2",
    "nan": "| |NA|N/A|n.a.|NaN|#N/A|.",
}


@pytest.mark.parametrize(
    ("text", "expected"),
    [(text, expected) for expected, texts in NOTATIONS.items() for text in texts.split("|")],
)
def test_notation_in_any_case_and_spacing(text, expected):
    spellings = [text, text.lower(), f"  {text.replace('µ', 'u').upper()}\t"]
    assert read(spellings, **LIMITS) == [expected] * 3


UNREADABLE = (
    "20 hemolyzed|20 R|20 H|20 L|20 U L|5 k|1-5|1:20|1/2|½|5 10|1.2.3|12,34,5|1_000|0x10|(5)|5-|20<"
    "|< - 5|--5|5(300)|ND-5|E-3|3.2E|1e5.5|10^2.5|2^3|5²|1.2x103|10^3/uL|inf|-Infinity|-|<|U|J"
    "|detected|positive|2024-01-15|<>5|<5>|5\x00|٣|True|20 N/A|1/2 mg|1/5 U|20/U"
)


@pytest.mark.parametrize("text", UNREADABLE.split("|"))
def test_unknown_text_is_refused_with_its_row(text):
    with pytest.raises(InputError, match=r"Cannot read the result .* in row 1\."):
        read(["5", text], **LIMITS)


@pytest.mark.parametrize("cell", ["1e999", "<-1e999", "9 x 10^400", np.inf, 10**400])
def test_overflow_is_refused(cell):
    with pytest.raises(InputError, match="row 1 is infinite or too large"):
        read(["5", cell])


def test_a_column_of_names_is_refused_without_reading_it_all():
    with pytest.raises(InputError, match=r"'id0', 'id1'.*among others"):
        read([f"id{i}" for i in range(5000)])


def test_texts_of_one_shape_keep_their_own_meanings():
    assert read(["1,500", "0,500"]) == ["1.5", "0.5"]
    with pytest.raises(InputError, match="'11\\^3' in row 1"):
        read(["10^3", "11^3"])
    with pytest.raises(InputError, match="mix units"):
        read(["5.2 10^3/uL", "4.1 10^6/uL"])


def test_many_distinct_numbers_are_exact():
    rng = np.random.default_rng(0)
    numbers = np.r_[rng.normal(size=5000) * 10.0 ** rng.integers(-300, 300, 5000), 5e-324]
    texts = [*map(repr, numbers.tolist()), *(f"{x:.6f}" for x in rng.random(70_000))]
    values, kind, high = parse_results(texts)
    assert values.tolist() == list(map(float, texts))
    assert (kind.dtype, kind.any(), high) == (np.int8, False, None)


@pytest.mark.parametrize(
    ("texts", "decimal", "expected"),
    [
        (["1,200", "<0,5"], None, ["1.2", "<0.5"]),
        (["1,200", "<0.5"], None, ["1200", "<0.5"]),
        (["1.200", "0,5"], None, ["1200", "0.5"]),
        (["1.200", "3"], None, ["1.2", "3"]),
        (["1,200", "> 10,000,000"], None, ["1200", ">10000000"]),
        (["1 200", "5"], None, ["1200", "5"]),
        (["1,200"], ",", ["1.2"]),
        (["1,200"], ".", ["1200"]),
        (["1.200", 0.5], ",", ["1200", "0.5"]),
    ],
)
def test_decimal_mark_is_decided_for_the_column(texts, decimal, expected):
    assert read(texts, decimal=decimal) == expected


@pytest.mark.parametrize(
    ("texts", "decimal"),
    [
        (["1,200", "5"], None),
        (["1,200", 0.5], None),
        (["1,200", "1.200"], None),
        (["0,5", "0.5"], None),
        (["0.5"], ","),
        (["5"], ";"),
    ],
)
def test_doubtful_decimal_mark_names_the_option(texts, decimal):
    with pytest.raises(InputError, match="decimal"):
        read(texts, decimal=decimal)


def test_units():
    assert read(["<5 µg/L", "6 ug/l", "7 mcg/L", "8"]) == ["<5", "6", "7", "8"]
    assert read(["<5 widgets", "6 Widgets"], vocabulary={"widgets": "unit"}) == ["<5", "6"]
    for texts in (["5 mg/L", "5 ug/L"], ["5%", "0.05"], ["3 log10 copies/mL", "1000"]):
        with pytest.raises(InputError, match=r"mix units.*rows 0, 1"):
            read(texts)


def test_words_take_their_own_rows_limit():
    assert read(["ND", "5", "BLQ"], limit=[1, np.nan, 3]) == ["<1", "5", "<3"]
    values, _, high = parse_results(["5", "DNQ"], limit=1, quantitation_limit=[np.nan, 4])
    np.testing.assert_array_equal([values, high], [[5, 1], [np.nan, 4]])


@pytest.mark.parametrize(
    ("texts", "options", "message"),
    [
        (["5", "ND"], {}, "'ND' in row 1 needs a limit. Pass limit="),
        (["5", "ND"], {"limit": [1, np.nan]}, "row 1 needs a limit, but limit is missing"),
        (["ND"], {"limit": np.inf}, "infinite"),
        (["ND"], {"limit": [1, 2]}, "2 values for 1 rows"),
        (["DNQ"], {"limit": 1}, "Pass quantitation_limit="),
        (["<20 detected"], {}, "Pass limit="),
        (["<20 detected"], {"limit": 20}, "not the lower of the two"),
        (["TNTC"], {}, "Pass upper_limit="),
        (["ND", "TNTC"], {"limit": 300}, "Pass upper_limit="),
        (["<20", "TNTC"], {"limit": 20}, "Pass upper_limit="),
        (["5", "6", "400", "TNTC"], {"limit": 20}, "Pass upper_limit="),
        (["50", "TNTC"], {"limit": [np.nan, 2]}, "Pass upper_limit="),
        (["ND", "5", "TNTC"], {"limit": [1, 1, 2]}, "Pass upper_limit="),
        (["TNTC"], {"limit": 1, "quantitation_limit": 5}, "Pass upper_limit="),
    ],
)
def test_a_missing_or_unfit_limit_is_named(texts, options, message):
    with pytest.raises(InputError, match=message):
        read(texts, **options)


def test_limit_serves_as_the_upper_one_where_it_plainly_is():
    assert read(["5", "TNTC"], limit=300) == ["5", ">300"]
    assert read(["ND", "5", "TNTC"], limit=[1, 1, 300]) == ["<1", "5", ">300"]
    assert read(["ND", "5", "TNTC"], limit=[1, None, 300]) == ["<1", "5", ">300"]


@pytest.mark.parametrize(
    ("text", "remark", "expected"),
    [
        ("", "Not detected", "<2"),
        (None, "U", "<2"),
        ("NA", "<", "<2"),
        ("", "TNTC", ">900"),
        ("", "J", "nan"),
        ("", None, "nan"),
        ("20", "U", "<20"),
        (20.0, "<", "<20"),
        ("20", "nd", "<20"),
        ("<20", "U", "<20"),
        ("20", ">=", ">=20"),
        ("20", "J", "20"),
        ("20", "=", "20"),
        ("20", np.nan, "20"),
        ("<20", "Detected", "[2, 20)"),
    ],
)
def test_remarks(text, remark, expected):
    assert read([text], remarks=[remark], **LIMITS) == [expected]


@pytest.mark.parametrize(
    ("text", "remark", "message"),
    [
        (">20", "U", "contradicts"),
        ("<20", "=", "contradicts"),
        ("<=20", "<", "contradicts"),
        ("ND", "detected", "contradicts"),
        ("", "detected", "has no number"),
        ("0", "ND", "filler"),
        ("20", "R", "Cannot read the remark 'R' in row 0"),
        ("20", 1, "Cannot read the remark '1'"),
    ],
)
def test_bad_remarks(text, remark, message):
    with pytest.raises(InputError, match=message):
        read([text], remarks=[remark], **LIMITS)


def test_vocabulary():
    words = {"Neg": "below", "hi": "above", "trace": "between", "H": "measured", "R": "missing"}
    texts = ["NEG", "hi", "Trace", "20 H", "20 R", "r", "<4 H"]
    expected = ["<2", ">900", "[2, 7)", "20", "nan", "nan", "<4"]
    assert read(texts, vocabulary=words, **LIMITS) == expected
    assert read(["5", "6"], remarks=["R", "H"], vocabulary=words) == ["nan", "6"]
    assert read(["ND", "5"], vocabulary={"n.d.": "missing"}) == ["nan", "5"]


def test_vocabulary_of_numeric_codes():
    texts = ["-998", "-999", "-997", "-999.0", -999.0]
    assert read(texts, vocabulary={"-999": "missing"}) == ["-998", "nan", "-997", "nan", "nan"]
    assert read(["<1:10"], vocabulary={"<1:10": "below"}, limit=10) == ["<10"]
    with pytest.raises(InputError, match="'<1:20' in row 1"):
        read(["<1:10", "<1:20"], vocabulary={"<1:10": "below"}, limit=10)


@pytest.mark.parametrize(
    "words", [["neg"], {"neg": "low"}, {"": "below"}, {"a": "below", "A": "above"}]
)
def test_bad_vocabulary(words):
    with pytest.raises(InputError, match="vocabulary"):
        read(["5"], vocabulary=words)


@pytest.mark.parametrize("dtype", [object, "string", "string[pyarrow]", "category", "arrow"])
def test_pandas_columns(dtype):
    if dtype == "arrow":
        dtype = pd.ArrowDtype(pytest.importorskip("pyarrow").string())
    texts = pd.Series(["<1", None, "2"], index=[7, 7, 3], dtype=dtype)
    assert read(texts) == ["<1", "nan", "2"]


def test_polars_columns():
    pl = pytest.importorskip("polars")
    for dtype in (pl.String, pl.Categorical):
        assert read(pl.Series(["<1", None, "2"], dtype=dtype)) == ["<1", "nan", "2"]


@pytest.mark.parametrize("dtype", ["O", "U", "S", "T"][: 3 + (np.__version__ >= "2")])
def test_numpy_arrays(dtype):
    assert read(np.array(["<1", "", "2"], dtype=dtype)) == ["<1", "nan", "2"]


def test_numbers_among_texts():
    cells = np.array(["<1", 0.1 + 0.2, 3, np.float32(0.5), Decimal("1.5"), pd.NA, np.nan])
    before = list(cells)
    assert read(cells) == ["<1", "0.30000000000000004", "3", "0.5", "1.5", "nan", "nan"]
    assert all(a is b for a, b in zip(cells, before, strict=True))
    assert read([]) == []
    with pytest.raises(InputError, match="'True' in row 1"):
        read(["5", True])
    with pytest.raises(InputError, match="one value per row"):
        read("<20")


def test_parsing_does_not_import_pandas():
    code = (
        "import sys, cpmcore; cpmcore.Outcome.parse(['<1', None]); print('pandas' in sys.modules)"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "False"


PIECES = [*"0123456789.,-+<>=eE ^x()/%³５\0", "10", "000", "ND", "U", "detected", "mg/L", "LOQ"]
scraps = st.lists(st.sampled_from(PIECES), max_size=6).map("".join)


def attempt(texts, **options):
    try:
        return read(texts, **options)
    except InputError:
        return None


@fuzz
@given(st.lists(scraps | st.text(max_size=8) | st.floats() | st.none(), max_size=3))
def test_any_input_parses_or_is_refused(texts):
    try:
        outcome = Outcome.parse(texts, **LIMITS)
    except InputError as error:
        assert " row" in str(error)
    else:
        assert len(outcome) == len(texts)
        assert not np.isinf(outcome.values).any()


@fuzz
@given(scraps, st.permutations("0123456789"), st.sampled_from(".,"))
def test_a_text_reads_the_same_beside_another_of_its_shape(text, digits, decimal):
    twin = text.translate(str.maketrans("0123456789", "".join(digits)))
    alone = [attempt([one], decimal=decimal, **LIMITS) for one in (text, twin)]
    together = attempt([text, twin], decimal=decimal, **LIMITS)
    assert together == (None if None in alone else alone[0] + alone[1])


FORMS = {
    "{}": MEASURED,
    "~ {}": MEASURED,
    "{} J": MEASURED,
    "<{}": BELOW,
    "{} u": BELOW,
    "> {}": ABOVE,
    "≤{}": AT_MOST,
    ">= {}": AT_LEAST,
}
results = st.tuples(
    st.floats(-1e300, 1e300), st.sampled_from(["", ".3e", ",.2f"]), st.sampled_from(list(FORMS))
)


@fuzz
@given(st.lists(results, max_size=6), st.sampled_from(["", " IU/mL"]), st.booleans())
def test_written_results_come_back(rows, unit, comma):
    written = [format(x, style if abs(x) < 1e30 else "") for x, style, _ in rows]
    marks = str.maketrans(".,", ",." if comma else ".,")
    forms = [form for *_, form in rows]
    # A flagged zero or -999 is refused as a filler; see test_bad_remarks.
    forms = [
        "<{}" if f == "{} u" and float(w.replace(",", "")) in FILLERS else f
        for f, w in zip(forms, written, strict=True)
    ]
    texts = [f.format(w.translate(marks) + unit) for f, w in zip(forms, written, strict=True)]
    values, kind, _ = parse_results(texts, decimal="," if comma else None)
    assert values.tolist() == [float(text.replace(",", "")) for text in written]
    assert kind.tolist() == [FORMS[form] for form in forms]
