"""Other implementations of the model, each in a process of its own with a time limit."""

import json
import shutil
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

# Each reads y and X from a file, times the fit with its standard errors, and prints JSON.
R = """
suppressMessages(library({package}))
d <- read.csv(commandArgs(TRUE)[1], header = FALSE); y <- d[[1]]; X <- as.matrix(d[-1])
seconds <- system.time({{ {fit} }})[["elapsed"]]
last <- function(v) paste(sprintf("%.15g", tail(v, ncol(X))), collapse = ",")
cat(sprintf('{{"version": "%s", "seconds": %g, "beta": [%s], "beta_se": [%s]}}',
    packageVersion("{package}"), seconds, last(coef(f)), last(sqrt(diag(as.matrix(V))))))
"""
ORM = R.format(package="rms", fit="f <- orm(y ~ X); V <- vcov(f, intercepts = 'none')")
CLM = R.format(package="ordinal", fit="f <- clm(factor(y) ~ X); V <- vcov(f)")
CLM_SCALE = R.format(
    package="ordinal", fit="Z <- X[, 1:2]; f <- clm(factor(y) ~ X, scale = ~ Z); V <- vcov(f)"
)
STATSMODELS = """
import json, sys, time, numpy as np, statsmodels
from statsmodels.miscmodels.ordinal_model import OrderedModel
d = np.loadtxt(sys.argv[1], delimiter=","); p = d.shape[1] - 1
start = time.perf_counter()
f = OrderedModel(d[:, 0], d[:, 1:], distr="logit").fit(method="bfgs", maxiter=5000, disp=False)
answer = {"beta": f.params[:p].tolist(), "beta_se": f.bse[:p].tolist()}
seconds = time.perf_counter() - start
print(json.dumps(answer | {"version": statsmodels.__version__, "seconds": seconds}))
"""


def installed() -> dict[str, list[str]]:
    """The command of each peer that this machine has."""
    commands = {}
    for name, script in {"rms::orm": ORM, "ordinal::clm": CLM}.items():
        probe = ["Rscript", "-e", f"library({name.partition(':')[0]})"]
        if shutil.which("Rscript") and subprocess.run(probe, capture_output=True).returncode == 0:
            commands[name] = ["Rscript", "-e", script]
    if find_spec("statsmodels"):
        commands["statsmodels OrderedModel"] = [sys.executable, "-c", STATSMODELS]
    return commands


def with_scale_effects() -> list[str] | None:
    """A peer whose spread depends on X's first two columns. Its `beta` ends with gamma."""
    return ["Rscript", "-e", CLM_SCALE] if "ordinal::clm" in installed() else None


def run(command: list[str], case: dict[str, Any], limit: float) -> dict[str, Any] | str:
    """The peer's answer, or why there is none."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        ranks = case["y"].argsort().argsort()  # so that no peer's rounding can make ties
        np.savetxt(path, np.column_stack([ranks, case["X"]]), delimiter=",")
        try:
            done = subprocess.run([*command, path], capture_output=True, text=True, timeout=limit)
        except subprocess.TimeoutExpired:
            return f"over {limit:g} s"
    return (
        json.loads(done.stdout)
        if done.returncode == 0
        else f"failed: {done.stderr.strip()[-80:]!r}"
    )
