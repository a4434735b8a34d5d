"""Results in the tables of maketables."""

import numpy as np
import pytest

import cpmcore

maketables = pytest.importorskip("maketables")
DATA = cpmcore.datasets.repeated_loads(60)


def fit(terms, data=DATA, **options):
    return cpmcore.cpm(f"viral_load ~ {terms}", data, below="undetectable", **options)


@pytest.mark.filterwarnings("ignore::cpmcore.InferenceWarning")
def test_every_kind_of_result_has_its_column():
    noise = np.random.default_rng(0).normal(size=(3, len(DATA)))
    results = [
        fit("age + month"),
        fit("age + month", cluster="patient", cov="jackknife", strata="treated"),
        fit("age + month + (1 | patient)"),
        cpmcore.pool(fit("age + month", DATA.assign(age=DATA.age + one)) for one in noise),
    ]
    table = maketables.ETable(results, coef_fmt="b:.4f se:.4f p:.4f ci95l:.4f ci95u:.4f").df
    assert "viral_load" in str(table.columns)
    cells = table.droplevel(0)
    for k, result in enumerate(results):
        age = result.tidy().loc[
            "age", ["estimate", "std_error", "p_value", "conf_low", "conf_high"]
        ]
        assert cells.loc["age"].iloc[k].split() == [f"{number:.4f}" for number in age]
        assert cells.loc["Observations"].iloc[k] == str(len(DATA))
    assert cells.loc["treated"].tolist() == ["-", "x", "-", "-"]

    stats = maketables.ETable(results, model_stats=["se_type", "n_groups", "ll"]).df.droplevel(0)
    assert stats.loc["S.E. type"].tolist() == ["model", "jackknife", "model", "model"]
    assert stats.loc["Groups"].tolist() == ["-", "-", "60", "-"]
    shown = stats.loc["Log-likelihood"].iloc[0].replace(",", "")
    assert float(shown) == pytest.approx(results[0].loglik, abs=0.01)
