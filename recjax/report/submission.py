"""Every target that a hub's file holds, in the hub's units and under its names for places."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import recjax as rj
from recjax.forecasting.submission import CHANGES, Series, Submission
from recjax.report import forecasts
from recjax.report.page import Report
from recjax.report.style import BLUE, INK, ORANGE, figure

_COLOURS = (BLUE, "#9ecae1", "#e3e6e9", "#f4b183", ORANGE)  # of the categories of change
_ROWS = 60  # places in a figure
_LETTERS = 24  # of a place's name


def add_streams(report: Report, found: Submission, counted: bool, edges: np.ndarray) -> list[str]:
    """Each stream for the largest place and then for all, but for a first that is `counted`. It returns their leads."""
    leads = []
    for index, (name, series) in list(enumerate(found.streams.items()))[counted:]:
        if not (places := series.past.groups):
            continue
        ahead, noun = series.within(edges), found.noun(name)
        past = forecasts.recent(series.past, ahead)
        largest = int(np.argmax([found.people.get(place, 0) for place in places]))
        own = rj.Counts(past.edges, past.values[:, largest], past.time_unit, past.origin)
        title = f"{noun}, {report.names.get(places[largest], places[largest])}"
        leads.append(forecasts.add_series(report, index, name, title, own, ahead.of(places[largest]), series.whole))
        names = tuple(report.names.get(place, place) for place in places)
        forecasts.add_group_fans(report, past, None, ahead, names, f"stream_{index}_groups")
    return leads


def add_derived(report: Report, found: Submission) -> None:
    """The categories of change, and the peak's week and size."""
    first = next(iter(found.streams.values()))
    draw: dict[str, Callable[[Report, Submission, Series, pd.DataFrame], tuple[Figure, str]]]
    draw = {"change": _changes, "peak week": _peak_weeks, "peak size": _peak_sizes}
    derived = ((name, kind, rows) for name, (kind, rows) in found.targets.items() if kind in draw)
    for index, (name, kind, rows) in enumerate(derived):
        noun = found.noun(name)
        report.section(noun[:1].upper() + noun[1:])
        places = sorted(rows["location"].unique(), key=lambda place: -found.people.get(place, 0))
        for page, start in enumerate(range(0, len(places), _ROWS)):
            shown = rows.set_index("location").loc[places[start : start + _ROWS]]
            label = f"{kind.replace(' ', '_')}_{index}" + f"_{page + 1}" * bool(page)
            report.figure(label, *draw[kind](report, found, first, shown))


def _by_place(report: Report, places: pd.Index, columns: int = 1) -> tuple[Figure, list[Axes]]:
    """Panels side by side, with a row for each place."""
    drawing, panels = figure(1, columns, height=1.5 + 0.16 * len(places), sharey=True, squeeze=False)
    names = [report.names.get(place, place)[:_LETTERS] for place in places]
    panels[0, 0].set_yticks(range(len(places)), names, fontsize="x-small")
    panels[0, 0].set_ylim(len(places) - 0.5, -0.5)
    for axes in panels[0]:
        axes.grid(False, axis="y")
    return drawing, list(panels[0])


def _chances(rows: pd.DataFrame) -> pd.DataFrame:
    """By place and category."""
    return rows.pivot(columns="output_type_id", values="value").reindex(rows.index.unique()).astype(float)


def _changes(report: Report, found: Submission, series: Series, rows: pd.DataFrame) -> tuple[Figure, str]:
    steps = rows.groupby("horizon")
    drawing, panels = _by_place(report, rows.index.unique(), len(steps))
    for axes, (step, own) in zip(panels, steps, strict=True):
        shares = _chances(own)[list(CHANGES)]
        starts = shares.cumsum(axis=1) - shares
        for name, colour in zip(CHANGES, _COLOURS, strict=True):
            label = name.replace("_", " ").capitalize() if axes is panels[0] else None
            axes.barh(range(len(shares)), shares[name], left=starts[name], color=colour, label=label)
        axes.set_title(f"To {series.ends[series.ends.index(found.round.zero) + step]}", fontsize="small")
        axes.set(xlim=(0, 1), xticks=[0, 0.5, 1], xticklabels=["0", "50%", ""], xlabel="Chance")
    drawing.legend(loc="outside upper center", ncols=len(CHANGES), fontsize="small")
    since = series.ends[series.ends.index(found.round.zero) - 1]
    return drawing, f"The chance of each category of change since the {report.period} to {since}."


def _peak_weeks(report: Report, found: Submission, series: Series, rows: pd.DataFrame) -> tuple[Figure, str]:
    shares = _chances(rows)
    drawing, (axes,) = _by_place(report, shares.index)
    image = axes.imshow(shares, cmap="Blues", norm=colors.PowerNorm(0.5, 0, 1), aspect="auto", interpolation="nearest")
    at = np.arange(len(shares.columns))[:: -(-len(shares.columns) // 6)]
    axes.set_xticks(at, shares.columns[at], fontsize="small")
    axes.set_xlabel(f"{report.period.title()} ending")
    axes.grid(False)
    ticks = [0, 0.05, 0.2, 0.5, 1]
    drawing.colorbar(image, location="top", label="Chance", ticks=ticks, format=ticker.PercentFormatter(1), aspect=40)
    return drawing, f"The chance that each {report.period} is the season's highest."


def _peak_sizes(report: Report, found: Submission, series: Series, rows: pd.DataFrame) -> tuple[Figure, str]:
    places = rows.index.unique()
    peaks = [series.during(place, found.round.season()).max(axis=1) for place in places]
    low, lower, median, upper, high = np.quantile(peaks, [0.05, 0.25, 0.5, 0.75, 0.95], axis=1, method="inverted_cdf")
    drawing, (axes,) = _by_place(report, places)
    at = np.arange(len(places))
    axes.hlines(at, low, high, color=BLUE, alpha=0.35, linewidth=5)
    axes.hlines(at, lower, upper, color=BLUE, linewidth=5)
    axes.plot(median, at, "o", color=INK, markersize=3)
    if series.whole is None:  # counts, of places whose sizes differ a thousandfold
        axes.set_xscale("symlog", linthresh=1)
        axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high.max() < 300 * low.min() else (1,)))
        axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.set_xlabel(forecasts.unit_of(report, series.whole))
    return drawing, f"The season's highest {report.period}. Dots are medians, and bars 50% and 90% intervals."
