"""How the detection limit changed over time at each site."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.transforms import ScaledTranslation

from cpmcore._columns import Frame, is_date
from cpmcore._docstrings import explained
from cpmcore._errors import InputError
from cpmcore.plots import _canvas as canvas
from cpmcore.plots._scales import plain_ticks, wants_log

_MOST_SITES = 30


@explained()
def limits(
    data: Any,
    limit: str,
    time: str,
    site: str | None = None,
    *,
    log: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The most frequent limit at each time, with a line for each site.

    Rows that lack a limit, a time or a site are left out, and a tie goes to the higher limit. The
    lines are set a hair apart, so that none hides another.

    Parameters
    ----------
    data
        A frame, or a dict of columns.
    limit, time, site
        The names of its columns. Times are numbers or dates.
    log
        Whether the limits' axis is logarithmic. By default it is if they are positive.

    Examples
    --------
    >>> ax = cpmcore.plots.limits(cohort, "limit", "year", "site")
    >>> ax.get_legend_handles_labels()[1]
    ['central', 'east', 'north', 'south', 'west']
    """
    usual = _usual_limits(Frame(data, "data"), limit, time, site)
    distinct = np.unique(usual["limit"])
    log = wants_log(distinct, bool(distinct[0] > 0) if log is None else log, repr(limit))
    sites = list(usual.groupby("site", observed=True))
    if len(sites) > _MOST_SITES:
        raise InputError(f"{site!r} has {len(sites):,} values. Plot {_MOST_SITES} sites at most.")

    ax = canvas.axes(ax)
    ax.set_yscale("log" if log else "linear")
    for k, (name, rows) in enumerate(sites):
        x, y = rows["time"].to_numpy(), rows["limit"].to_numpy()
        corner = np.r_[True, y[1:] != y[:-1]]
        corner[-1] = True
        (line,) = ax.step(x[corner], y[corner], where="post", linestyle=("-", "--", ":")[k // 10])
        line.set(label=canvas.entry(canvas.shown(name)), marker="o" if len(x) == 1 else "")
        inches = (k - (len(sites) - 1) / 2) * min(0.025, 0.15 / len(sites))
        line.set_transform(
            ax.transData + ScaledTranslation(inches, inches, ax.figure.dpi_scale_trans)
        )
    ax.margins(y=0.1)
    plain_ticks(ax.yaxis)
    if len(distinct) <= 8:
        ax.set_yticks(distinct)
    if usual["time"].dtype.kind == "M":
        ax.xaxis.set_major_locator(dates := AutoDateLocator(minticks=3, maxticks=7))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(dates))
    else:
        canvas.round_ticks(ax, integer=True)
    ax.set(xlabel=canvas.literal(time), ylabel=canvas.literal(f"Most frequent {limit}"))
    if site is not None:
        canvas.legend(ax, title=canvas.literal(site), loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _usual_limits(frame: Frame, limit: str, time: str, site: str | None) -> pd.DataFrame:
    """The `site`, `time` and most frequent `limit`, in order of time."""
    if not all(isinstance(name, str) for name in (limit, time, "" if site is None else site)):
        raise InputError("limit, time and site must be names of columns of data.")
    times, sites = frame.column(time), None
    if times.kind == "text" and any(map(is_date, times.labels().names[:20])):
        times = times.dated()
    try:
        moments = times.values if times.kind == "date" else times.numbers()
    except InputError as error:
        raise InputError(f"{error} Give numbers in {time!r}, unless it holds dates.") from None
    if site is not None:
        sites = pd.Categorical.from_codes(*frame.column(site).labels())
    rows = pd.DataFrame(
        {
            "site": "" if sites is None else sites,
            "time": moments,
            "limit": frame.column(limit).numbers(),
        }
    )
    rows = rows[np.isfinite(rows["limit"])].dropna()
    if rows.empty:
        raise InputError(f"No row of data is complete, with a finite {limit!r}.")
    counts = rows.groupby(list(rows), observed=True).size().reset_index(name="count")
    ranked = counts.sort_values(["time", "count", "limit"])
    return ranked.drop_duplicates(["site", "time"], keep="last")
