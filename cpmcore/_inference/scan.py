"""Moved to `_batch.scan`."""

from importlib import import_module
from typing import Any


def score_scan(*arguments: Any) -> Any:
    return import_module("cpmcore._batch.scan").score_scan(*arguments)
