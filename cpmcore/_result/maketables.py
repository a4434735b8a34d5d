"""The attributes by which the maketables package reads a model. It is never imported here."""

from __future__ import annotations

from typing import Any

_COLUMNS = {"estimate": "b", "std_error": "se", "statistic": "t", "p_value": "p"}
_COLUMNS |= {"conf_low": "ci95l", "conf_high": "ci95u"}
_ATTRIBUTES = {"N": "n_obs", "ll": "loglik", "llnull": "loglik_null"}
_ATTRIBUTES |= {name: name for name in ("aic", "link", "n_clusters", "n_groups", "group_sd")}
_LABELS = {"link": "Link", "n_groups": "Groups", "group_sd": "Groups' SD"}


class InMakeTables:
    """For a class with `tidy`, and with the `_model` of its fit or of one of its fits."""

    __slots__ = ()
    __maketables_stat_labels__ = _LABELS

    @property
    def __maketables_coef_table__(self: Any) -> Any:
        return self.tidy().rename(columns=_COLUMNS)

    @property
    def __maketables_depvar__(self: Any) -> str:
        return self._model.design.outcome_name

    @property
    def __maketables_fixef_string__(self: Any) -> str | None:
        model = self._model.whole
        return None if model.strata is None else model.design.strata_name or "strata"

    @property
    def __maketables_default_stat_keys__(self: Any) -> list[str]:
        usual = ("N", "n_clusters", "n_groups", "group_sd", "ll", "link")
        return [key for key in usual if self.__maketables_stat__(key) is not None]

    @property
    def __maketables_vcov_info__(self: Any) -> dict[str, Any]:
        return {"vcov_type": self.__maketables_stat__("se_type")}

    def __maketables_stat__(self: Any, key: str) -> Any:
        if key == "se_type":
            model = self._model
            return "jackknife" if model.jackknife else "sandwich" if model.robust else "model"
        return getattr(self, _ATTRIBUTES[key], None) if key in _ATTRIBUTES else None
