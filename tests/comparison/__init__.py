"""Whole models drawn at random, each compared with a dense fit that shares no code with cpmcore.

    draws.py       the options, and the data that a seed gives
    categories.py  Turnbull's categories
    dense.py       the likelihood, its derivatives and its maximum
    errors.py      the three covariances
    pair.py        the two fits side by side, and the tolerances
    checks.py      what is compared
    verdicts.py    the comparison of one draw, and the reasons for which there may be no fit

In tests/, ``python -m comparison 0 1000`` runs a thousand seeds, and ``python -m comparison 17``
runs one and shows its options.
"""
