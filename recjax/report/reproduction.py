"""R over time, and whether cases are rising now."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

import recjax as rj
from recjax.core.files import write_csv
from recjax.errors import first_few
from recjax.fitting.sampling import Draws
from recjax.fitting.soundness import may_be_incomplete
from recjax.model.variation import term
from recjax.report.fits import duration
from recjax.report.groups import small_multiples
from recjax.report.page import Report, chance
from recjax.report.style import BLUE, INK, ORANGE, figure, time_axis

_TRENDS = {
    0.9: "rising",
    0.75: "probably rising",
    0.25: "without a clear trend",
    0.1: "probably falling",
    -1: "falling",
}
_FED, _DOUBTFUL, _ABSENT = "kept up by imported cases", "perhaps incomplete", "absent"
_LIFTED, _UNREPORTED = "rising with the help of imported cases", "not reported lately"
_PEAK, _TROUGH = "near a peak and forecast to fall", "near a low and forecast to rise"
_WORDS = (*_TRENDS.values(), _PEAK, _TROUGH, _LIFTED, _FED, _DOUBTFUL, _ABSENT, _UNREPORTED)
_SLIGHT = 0.1  # a share of the cases
_SILENT = 3  # mean delays without a case, after which nothing shows R
_CLOSE_UP, _UNHEARD = 80, 4  # periods


def add_reproduction(
    report: Report, fit: rj.Fit, counts: rj.Counts, table: Path, draws: Draws | None = None, names: Any = None
) -> None:
    """Lead the report with R, and write all of it to `table`. The page calls the groups by any `names`."""
    try:
        found = rj.reproduction_number(draws or fit, counts)
    except rj.InputError as error:
        report.warn(f"R is left out. {error}")
        return
    at_the_time = found.to_frame(hindsight=False).iloc[:, -5:].add_suffix("_at_the_time")
    write_csv(table, found.to_frame().join(at_the_time))
    counts = counts._replace(groups=names or counts.groups)
    bands = found.quantile([0.05, 0.25, 0.5, 0.75, 0.95]).reshape(5, len(counts.values), -1)
    latest, rising, growth = bands[::2, -1], np.ravel(found.rising()[-1]), np.ravel(found.growth_rate(0.5)[-1])
    trends = _trends(fit, counts, latest[1], rising, found.next_r)
    unheard = counts.reported.reshape(len(counts.values), -1)[-_UNHEARD:].sum(axis=0) == 0
    if unheard.any():
        trends = [_UNREPORTED if gone else words for words, gone in zip(trends, unheard, strict=True)]
        where = f" from {first_few(np.array(counts.groups)[unheard].tolist())}" if len(unheard) > 1 else ""
        report.warn(
            f"The last {_UNHEARD} {report.period}s have no report{where}, so R and any nowcast or forecast come from "
            f"earlier reports{' and the other groups. Totals include those estimates' * bool(where)}."
        )
    report.result["reproduction"] = {
        "levels": [0.05, 0.5, 0.95],
        "latest": latest.T,
        "growth_rate": growth,
        "rising": rising,
    }
    paces = [
        _pace(one, counts) if trend in _TRENDS.values() else None for one, trend in zip(growth, trends, strict=True)
    ]
    if counts.groups is not None:
        tally = ", ".join(f"{words} in {trends.count(words)}" for words in _WORDS if words in trends)
        lead = f"Of the {len(trends)} groups, in the last {report.period} {report.noun} are {tally}."
        lead += f" Their median R is {np.median(latest[1]):.2f}." * (_DOUBTFUL not in trends)
    elif trends[0] == _ABSENT:
        lead = f"There has been no case for {duration(counts.time_unit, _silence(counts)[0])}, so R is unknown."
    elif rj.Doubt.LAST_COUNT_HIGH in fit.doubts and rising[0] <= 0.75:
        lead = "The last count is far above what the earlier ones foretold, so the trend is not yet clear."
    elif trends[0] == _DOUBTFUL:
        lead = "The last counts may be incomplete, so they cannot show the trend. Give their report dates."
    else:
        lead = (
            f"In the last {report.period} {report.noun} are {trends[0]}: "
            f"{'local ' * (counts.imported is not None)}R is "
            f"{latest[1, 0]:.2f}, with a 90% interval of {latest[0, 0]:.2f} to {latest[2, 0]:.2f}"
            + (f", which means {paces[0]}." if paces[0] else ".")
        )
    if fit.sound:
        report.lead = f"{lead} {report.lead}"
        report.summary.append(lead)
    late = counts.reports is not None or term(fit.model.reporting, "reporting_delay", None) is not None
    dated = term(fit.model.reporting, "incubation", None) is not None
    report.section(f"Are {report.noun} rising?")
    report.text(
        "R is the number of new local cases for each infectious case. Above 1, cases grow. "
        + "It is dated by infection, so its last values are a projection: most of those cases are not counted yet. "
        * dated
        + "It is dated as the counts are, which lags infection; fit.incubation dates it by that. " * (not dated)
        + ("It allows for late reports. " if late else "Late reports would make the last values too low. ")
        + "Its first values rest on a guess at the cases before the data. "
        f"{table.name} has every period, both smoothed (in hindsight) and filtered (as known at the time)."
    )
    _figures(report, counts, bands, found.quantile(0.5, hindsight=False).reshape(bands.shape[1:]))
    report.table(
        [
            "Group",
            "Latest R",
            "90% interval",
            f"Growth per {counts.time_unit or 'time unit'}",
            "Pace",
            "Chance of R > 1",
            "Trend",
        ],
        [
            [
                (counts.groups or ["All"])[k],
                f"{latest[1, k]:.2f}",
                f"{latest[0, k]:.2f} to {latest[2, k]:.2f}",
                f"{growth[k]:+.3g}",
                paces[k],
                chance(rising[k]),
                trends[k],
            ]
            for k in np.argsort(-rising, kind="stable")
        ],
        "Growth is in log cases. Rising means a chance above 90%, and probably rising one above 75%. "
        "Where the forecast turns the other way, the trend says so.",
    )


def _trends(fit: rj.Fit, counts: rj.Counts, r: np.ndarray, rising: np.ndarray, next_r: Any) -> list[str]:
    """For each group. R shows the trend only if the counts are complete, few are imported, and the forecast agrees."""
    recent = slice(-int(np.ceil(fit.mean_delay / np.median(np.diff(counts.edges)))) - 1, None)
    cases, imported = (
        np.nansum(table[recent], axis=0) for table in (counts.values, term(counts, "imported", 0 * counts.values))
    )
    outside = np.ravel(r * imported / (cases + 1e-9))  # the share of local cases that imported ones cause
    fed = outside > (1 - r) / 2
    absent, doubtful = _silence(counts) > _SILENT * fit.mean_delay, may_be_incomplete(counts, fit.warnings)
    risen, found = _has_risen(counts, -recent.start), []
    for k, probability in enumerate(rising):
        words = next(words for least, words in _TRENDS.items() if probability > least)
        if probability <= 0.75 and doubtful:
            words = _DOUBTFUL
        elif probability <= 0.75 and outside[k] > max((1 - r[k]) / 2, _SLIGHT) and risen[k]:
            words = _LIFTED
        elif "falling" in words and fed[k]:
            words = _FED
        elif "rising" in words and next_r[k] < 1:
            words = _PEAK
        elif "falling" in words and next_r[k] > 1:
            words = _TROUGH
        found.append(_ABSENT if absent[k] else words)
    return found


def _has_risen(counts: rj.Counts, periods: int) -> np.ndarray:
    """For each group, whether so many last periods hold clearly more cases than those before. Days go by the week."""
    cycle = 7 if counts.time_unit == "day" and np.median(np.diff(counts.edges)) == 1 else 1
    values = counts.values.reshape(len(counts.values), -1)
    periods = min(periods + -periods % cycle, len(values) // 2 // cycle * cycle)
    pairs = values[len(values) - 2 * periods :].reshape(2, periods, values.shape[1])
    before, after = np.nansum(pairs + 0 * pairs[::-1], axis=1)
    return after - before > np.maximum(_SLIGHT * before, 3 * np.sqrt(before + after))


def _silence(counts: rj.Counts) -> np.ndarray:
    """For each group, the time that has been reported since its last case."""
    values = (counts.values + np.nan_to_num(term(counts, "imported", 0.0))).reshape(len(counts.values), -1)
    since = np.cumsum(values[::-1] > 0, axis=0)[::-1] == 0
    return np.diff(counts.edges) @ (since & (values == 0))


def _pace(growth: float, counts: rj.Counts) -> str:
    time = np.log(2) / max(abs(growth), 1e-12)
    if time > 100 * np.median(np.diff(counts.edges)):
        return "little change"
    return f"{'doubling' if growth > 0 else 'halving'} in {duration(counts.time_unit, time)}"


def _figures(report: Report, counts: rj.Counts, bands: np.ndarray, then: np.ndarray) -> None:
    middles = (counts.edges[1:] + counts.edges[:-1]) / 2

    def draw(axes: Axes, x: Callable[..., np.ndarray], k: int, shown: slice = slice(-_CLOSE_UP, None)) -> None:
        at, own = x(middles[shown]), bands[:, shown, k]
        axes.axhline(1, color=INK, linestyle=":", linewidth=1)
        for low, alpha, label in ((0, 0.2, "90%"), (1, 0.35, "50%")):
            axes.fill_between(at, own[low], own[-1 - low], color=BLUE, alpha=alpha, linewidth=0, label=label)
        axes.plot(at, own[2], color=BLUE, linewidth=1, label="Smoothed (in hindsight)")
        axes.set_ylim(0, max(1.3, min(1.05 * own[-1].max(), 2 * own[2].max())))

    if counts.groups:
        caption = (
            f"Smoothed R, with 50% and 90% intervals, in the last {min(len(middles), _CLOSE_UP)} {report.period}s."
        )
        small_multiples(report, "reproduction", counts, draw, caption)
        return
    views = [slice(None), slice(-_CLOSE_UP, None)][: 1 + (len(middles) > 2 * _CLOSE_UP)]
    drawing, panels = figure(len(views), height=0.6 + 2.5 * len(views), squeeze=False)
    for axes, view in zip(panels[:, 0], views, strict=True):
        x = time_axis(axes, counts)
        draw(axes, x, 0, view)
        axes.set_ylabel("R")
        axes.yaxis.set_major_locator(ticker.MaxNLocator(5))
    axes.plot(x(middles[view]), then[view, 0], color=ORANGE, linewidth=0.9, label="Filtered (as known at the time)")
    drawing.legend(*axes.get_legend_handles_labels(), loc="outside upper right", ncols=4)
    report.figure("reproduction", drawing, "R over time. " + "The lower panel is the latest part." * (len(views) > 1))
