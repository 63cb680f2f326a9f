"""R over time, and whether cases are rising now."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

import recjax as rj
from recjax.fitting.sampling import Draws
from recjax.forecasting.hubs import check_label
from recjax.report.fits import duration
from recjax.report.groups import small_multiples
from recjax.report.page import Report
from recjax.report.style import BLUE, INK, ORANGE, figure, time_axis

_TRENDS = {
    0.9: "rising",
    0.75: "probably rising",
    0.25: "without a clear trend",
    0.1: "probably falling",
    -1: "falling",
}
_CLOSE_UP = 80  # periods


def add_reproduction(report: Report, fit: rj.Fit, counts: rj.Counts, table: Path, draws: Draws | None = None) -> None:
    """Lead the report with R, and write all of it to `table`."""
    try:
        found = rj.reproduction_number(draws or fit)
        for name in counts.groups or ():
            check_label(name, "group")
    except rj.InputError as error:
        report.warn(f"R is left out. {error}")
        return
    found.to_frame().join(found.to_frame(hindsight=False).iloc[:, -5:].add_suffix("_at_the_time")).to_csv(
        table, index=False
    )
    bands = found.quantile([0.05, 0.25, 0.5, 0.75, 0.95]).reshape(5, len(counts.values), -1)
    latest, rising, growth = bands[::2, -1], np.ravel(found.rising()[-1]), np.ravel(found.growth_rate(0.5)[-1])
    trends = [next(words for least, words in _TRENDS.items() if probability > least) for probability in rising]
    report.result["reproduction"] = {
        "levels": [0.05, 0.5, 0.95],
        "latest": latest.T,
        "growth_rate": growth,
        "rising": rising,
    }
    if counts.groups is None:
        lead = (
            f"In the last period cases are {trends[0]}: R is {latest[1, 0]:.2f}, with a 90% interval of "
            f"{latest[0, 0]:.2f} to {latest[2, 0]:.2f}, which means {_pace(growth[0], counts)}."
        )
    else:
        tally = ", ".join(f"{words} in {trends.count(words)}" for words in _TRENDS.values() if words in trends)
        lead = f"Of the {len(trends)} groups, in the last period cases are {tally}."
        lead += f" Their median R is {np.median(latest[1]):.2f}."
    if fit.converged:
        report.lead = f"{lead} {report.lead}"
        report.summary.append(lead)
    report.section("Are cases rising?")
    report.text(
        "R is the number of cases that each case would cause if conditions stayed as they are. Above 1, transmission "
        "makes cases grow. It describes the time of the reports, which lags that of infection, and late reports make "
        "the last values too low. The first generation's rest on a guess at the cases before the data. "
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
            "Cases are",
        ],
        [
            [
                (counts.groups or ["All"])[k],
                f"{latest[1, k]:.2f}",
                f"{latest[0, k]:.2f} to {latest[2, k]:.2f}",
                f"{growth[k]:+.3g}",
                _pace(growth[k], counts),
                f"{np.clip(rising[k], 0.01, 0.99):.0%}",
                trends[k],
            ]
            for k in np.argsort(-rising, kind="stable")
        ],
        "Growth is in log cases. Rising means a chance above 90%, and probably rising one above 75%.",
    )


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
        caption = f"Smoothed R, with 50% and 90% intervals, in the last {min(len(middles), _CLOSE_UP)} periods."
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
