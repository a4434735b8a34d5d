"""The standard words of agencies and instruments, titres, and columns of units."""

import contextlib
import random

import numpy as np
import pytest

from cpmcore import InputError, Outcome
from cpmcore._columns import Labels

LIMITS = {"limit": 2, "quantitation_limit": 7, "upper_limit": 40}
WORDS = {
    "<2": "Not Detected at Reporting Limit|Below Method Detection Limit|*Non-detect|<Min|<LOR"
    "|Below Fit Curve Range|No Peak",
    "<7": "Present Below Quantification Limit|<BLQ|BQL|NQ|< Titer min",
    ">40": "Present Above Quantification Limit|Undetermined|No Ct|No Amp|OVRFLW|>Max",
    "[2, 7)": "Between Inst Detect and Quant Limit",
    "nan": "Not Reported|NOT DONE|QNS",
}


def read(texts, **options):
    return repr(Outcome.parse(texts, **options))[9:-2]


@pytest.mark.parametrize("expected", WORDS)
def test_a_word_means_the_same_as_a_result_and_as_a_remark(expected):
    for word in WORDS[expected].split("|"):
        assert read([word, ""], remarks=["", word], **LIMITS) == f"{expected}, {expected}"


def test_a_rough_reading_is_not_a_limit():
    remarks = ["Below Detection Range", "Below Detection Range", "U", "In Detection Range"]
    assert read([0.2, 3, 0.2, 5], remarks=remarks, limit=2) == "<2, <3, <0.2, 5"


def test_a_negative_filler_is_reported():
    with pytest.warns(UserWarning, match="filler.*'-999': 'missing'"):
        read([-999, 3], remarks=["BDL", ""], limit=2)
    assert read([-999, 3], remarks=["BDL", ""], limit=2, vocabulary={"-999": "missing"}) == "<2, 3"


def test_titres():
    assert read(["<1:10", "1:40", "1/80", ">=1:1,280"]) == "<10, 40, 80, >=1280"


@pytest.mark.parametrize(
    ("texts", "options", "message"),
    [
        (["1:40", "80"], {}, "would be a titre"),
        (["<20 U", "45 U"], {}, "may be a unit"),
        (["Undetermined", "300"], {"upper_limit": 500}, "too high for a Ct"),
        (["1", "2"], {"units": ["mg/dL", "mmol/L"]}, "only metric multiples"),
        (["1", "2"], {"units": ["ppm", "mg/L"]}, "only metric multiples"),
        (["1", "2"], {"units": ["mg/L as N", "mg/L as NO3"]}, "only metric multiples"),
        (["1", "2"], {"units": ["copies/mL", "log10 copies/mL"]}, "only metric multiples"),
        (["1", "2", "3"], {"units": ["mg/L", "ug/L", ""]}, "'3' in row 2 has no unit"),
        (["1", "2", "ND"], {"units": ["mg/L", "ug/L", "ug/L"], "limit": 1}, "Pass unit="),
        (["1 mg/L"], {"units": ["ug/L"]}, "contradicts its unit"),
        (["1"], {"unit": "ug/L"}, "Pass units="),
    ],
)
def test_what_is_in_doubt_is_refused(texts, options, message):
    with pytest.raises(InputError, match=message):
        Outcome.parse(texts, **options)


@pytest.mark.parametrize(
    ("own", "target", "expected"),
    [
        ("mg/L", "µg/L", 70),
        ("ng/mL", "ug/L", 0.07),
        ("g/dL", "g/L", 0.7),
        ("mM", "umol/L", 70),
        ("ppm", "ppb", 70),
        ("cfu/mL", "CFU/100mL", 7),
        ("ug/L", "mg/m3", 0.07),
    ],
)
def test_metric_multiples_tie_exactly_with_what_was_written_so(own, target, expected):
    y = Outcome.parse(["0.07", "ND"], units=[own] * 2, unit=target, limit=[np.nan, 0.07])
    assert y.values.tolist() == [expected] * 2


def test_strata_have_their_own_units_and_errors_keep_their_rows():
    strata = Labels(np.array([0, 1, 0, 1, -1, 2]), ["a", "b", "c"])
    texts = ["2 mg/L", "5 IU/mL", "3 mg/L", "<4 IU/mL", "1 %", "1:40"]
    assert repr(Outcome._parsed(texts, within=strata)) == "Outcome([2, 5, 3, <4, nan, 40])"
    texts[3] = "ND"
    with pytest.raises(InputError, match="'ND' in row 3 needs a limit"):
        Outcome._parsed(texts, within=strata)


@pytest.mark.filterwarnings("ignore:The number -999")
def test_any_remarks_and_units_are_read_or_refused():
    rng = random.Random(0)
    results = ["", "0", "-999", "1e308", "1e-320", "1,200", "<2", "3 mM", "1:40", "ND", "DNQ", None]
    remarks = ["", "", "", "<", ">", "U;J", "M", "No Ct", ",", "Below Detection Range", 1.5, None]
    units = ["", "mg/L", "ug/L", "kg/fL", "/", "10^99/L", "nM", "%", "1", "mg/L as", 3, None]
    for _ in range(500):
        options = {"remarks": rng.choices(remarks, k=2), "units": rng.choices(units, k=2)}
        options |= {"unit": rng.choice([None, "fg/L"]), "limit": rng.choice([None, 1, [1, 1e308]])}
        with contextlib.suppress(InputError):
            assert not np.isinf(Outcome.parse(rng.choices(results, k=2), **options).values).any()


def test_long_decimals_are_rounded_as_python_rounds_them():
    rng = random.Random(0)
    texts = [f"{2**53 + 1}", f"{2**53 + 3}", f"{2**52}.5", f"{2**52 + 1}.5", f"{2**51}.25"]  # ties
    for _ in range(20_000):
        digits = "".join(rng.choices("0123456789", k=rng.randint(15, 19)))
        point = rng.randint(0, len(digits))
        texts.append(f"{digits[:point]}.{digits[point:]}")
    assert Outcome.parse(texts).values.tolist() == list(map(float, texts))
