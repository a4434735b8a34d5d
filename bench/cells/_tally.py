"""From a cell's verdicts to its row of the table: whether it passes, and whether that is sure."""

from typing import Any

import numpy as np

Row = dict[str, Any]

# A cell is open until it lies so many Monte Carlo errors inside its bounds, or outside one.
INSIDE, OUTSIDE = 1.0, 2.5


def tally(seen: list[tuple[Any, bool]], replications: int) -> Row:
    """`seen` has verdicts, each with whether a warning came with it. Data sets that got no answer
    are counted apart. `forgiven` is the rate if wrong answers with a warning count as right."""
    first = seen[0][0]
    value, width, answers, warned = np.array(
        [(v.value, v.width, v.answers, w) for v, w in seen], float
    ).T
    answered = ~np.isnan(value)
    count = int(answered.sum())
    rate = error = forgiven = median_width = np.nan
    if count:
        value = value[answered]
        rate, error = value.mean(), value.std() / np.sqrt(count)
        median_width = np.median(width[answered])
        forgiven = np.where(warned[answered], float(first.measure == "coverage"), value).mean()
    return judged(
        {
            "measure": first.measure,
            "rate": rate,
            "mc_error": error,
            "width": median_width,
            "warned": warned.mean(),
            "forgiven": forgiven,
            "unanswered": 1 - count / replications,
            "replications": replications,
            "answers": round(answers.mean()),
            "least": first.least,
            "most": first.most,
        }
    )


def added(row: Row, seen: list[tuple[Any, bool]], replications: int) -> Row:
    """The row after further replications. Its width stays that of the first look."""
    parts = [row, tally(seen, replications)] if seen else [row]
    total = row["replications"] + replications
    warned = np.average([p["warned"] for p in parts], weights=[p["replications"] for p in parts])
    parts = [part for part in parts if _answered(part)]
    counts = np.array(list(map(_answered, parts)))
    row = row | {"warned": warned, "unanswered": 1 - counts.sum() / total, "replications": total}
    if parts:
        rates, errors, forgiven = (
            np.array([part[name] for part in parts]) for name in ("rate", "mc_error", "forgiven")
        )
        rate = np.average(rates, weights=counts)
        variance = np.average(counts * errors**2 + (rates - rate) ** 2, weights=counts)
        row |= {"rate": rate, "mc_error": np.sqrt(variance / counts.sum())}
        row |= {"forgiven": np.average(forgiven, weights=counts)}
    return judged(row)


def judged(row: Row) -> Row:
    """A cell is "ok" if it holds its level, and "warned" if it does so only by the forgiven rate.
    `margin` says by how many Monte Carlo errors it passes, or under 0 fails."""
    if row["measure"] not in ("coverage", "size"):
        return row | {"margin": np.nan, "status": ""}
    if not _answered(row):
        return row | {"margin": np.nan, "status": "warned" if row["warned"] == 1 else "FAILS"}
    rate, least, most = row["rate"], row["least"], row["most"]
    # A warning excuses too many misses, and not too few.
    low, high = (row["forgiven"], rate) if row["measure"] == "coverage" else (rate, row["forgiven"])
    margins = [
        distance / _error_at(bound, row)
        for distance, bound in ((low - least, least), (most - high, most))
        if 0 < bound < 1
    ]
    margin = round(min(margins, default=np.inf), 3)
    status = "FAILS" if margin < 0 else "ok" if least - 1e-9 <= rate <= most + 1e-9 else "warned"
    return row | {"margin": margin + 0.0, "status": status}


def is_open(row: Row) -> bool:
    return bool(-OUTSIDE < row["margin"] < INSIDE)


def _answered(row: Row) -> int:
    return round((1 - row["unanswered"]) * row["replications"])


def _error_at(bound: float, row: Row) -> float:
    """The Monte Carlo error if the rate were on the bound. A trial's several answers count as
    independent only as far as their spread shows, if it shows anything."""
    rate, count = row["rate"], _answered(row) * row["answers"]
    if 0 < rate < 1 and row["mc_error"] > 0:
        count = min(count, rate * (1 - rate) / row["mc_error"] ** 2)
    return float(np.sqrt(bound * (1 - bound) / count))
