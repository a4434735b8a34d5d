"""A habit from R is answered with what to write here, and that works."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpmcore

rng = np.random.default_rng(0)
DATA = pd.DataFrame({"t": rng.exponential(size=120), "x": rng.normal(size=120)})
DATA = DATA.assign(d=DATA.index % 4 > 0, lab=DATA.index % 3, id=DATA.index // 3, end=DATA.t + 1)


@pytest.mark.parametrize(
    "written, advice, mended",
    [
        ("Surv(t, end) ~ x", "from_intervals(low, high)", "Outcome.from_intervals(t, end) ~ x"),
        ("t ~ x + (1 | C(id))", "Write id alone", "t ~ x + (1 | id)"),
        ("t ~ x + (1 | as.factor(id))", "Write id alone", "t ~ x + (1 | id)"),
        ("t ~ as.factor(lab)", "C(x)", "t ~ C(lab)"),
        ("t ~ relevel(lab, 2)", "contr.treatment(", "t ~ C(lab, contr.treatment(2))"),
        ("t ~ splines::ns(x, 3)", "rcs(x, 4)", "t ~ rcs(x, 4)"),
        ("t ~ rms::rcs(x, 4)", "Leave out the package", "t ~ rcs(x, 4)"),
        ("t ~ lsp(x, 0)", "degree=1", "t ~ bs(x, knots=[0], degree=1)"),
        ("t ~ pol(x, 2)", "poly(x, 2)", "t ~ poly(x, 2)"),
        ("t ~ ifelse(x > 0, 1, 0)", "np.where(", "t ~ np.where(x > 0, 1, 0)"),
        ("t ~ pmax(x, 0)", "np.maximum(", "t ~ np.maximum(x, 0)"),
    ],
)
@pytest.mark.filterwarnings("ignore::cpmcore.InferenceWarning")
def test_a_formula_from_r(written, advice, mended):
    with pytest.raises(cpmcore.InputError, match=re.escape(advice)):
        cpmcore.cpm(written, DATA, context={})
    assert cpmcore.cpm(mended, DATA, context={}).converged


def test_the_advice_on_surv_gives_kaplan_and_meier():
    with pytest.raises(cpmcore.InputError, match="above= true where it is censored"):
        cpmcore.cpm("Surv(t, d) ~ x", DATA)
    rows = DATA.sort_values("t")
    survival = np.cumprod(1 - rows.d / np.arange(120, 0, -1))[rows.d][:50]
    result = cpmcore.cpm("t ~ 1", DATA, above=DATA.d == 0)
    assert_allclose(result.exceedance(None, rows.t[rows.d][:50])["estimate"], survival, atol=1e-7)


@pytest.mark.parametrize(
    "terms, options, advice",
    [
        ("x + strat(lab)", {}, "Pass it as strata="),
        ("x + (1 | lab:id)", {}, "a label for each combination"),
        ("x + (1 | lab/id)", {}, "add cluster="),
        ("mine(x)", {}, "context="),
        ("x", {"cluster": "lab+id"}, "pass the outer as cluster="),
        ("x", {"cluster": "~id"}, "Write cluster='id'"),
        ("x", {"groups": "C(id)"}, "Write groups='id'"),
        ("x", {"strata": "lab + d"}, "a label for each combination"),
        ("x", {"above": "d == 0"}, "Compute the values"),
        ("x", {"offset": "log(end)"}, "Compute the values"),
        ("x", {"cluster": "ID"}, "Did you mean 'id'"),
    ],
)
def test_terms_and_options_that_belong_elsewhere(terms, options, advice):
    with pytest.raises(cpmcore.InputError, match=advice):
        cpmcore.cpm(f"t ~ {terms}", DATA, **options)
    with pytest.raises(cpmcore.InputError, match=advice):
        cpmcore.cpm_many(f"t ~ {terms}", DATA, by="d", **options)
