"""The counts so far, what they will add up to, and what may follow."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

import recjax as rj
from recjax.data import clock, in_periods
from recjax.data.streams import PER
from recjax.forecasting.hubs import period_ends
from recjax.model.variation import term
from recjax.report.groups import small_multiples
from recjax.report.page import Report
from recjax.report.style import BLUE, GREEN, GREY, INK, ORANGE, figure, time_axis

_BANDS = (0.9, 0.5)
_SHOWN = 26  # past periods, at the least
_SETTLED = 0.02  # the share of a count that may still come, when it is no longer listed


def speak_of(report: Report, data: rj.Events | rj.Counts, noun: str | None = None) -> None:
    """Have the report use the stream's own name, and "week" or "day" for such periods."""
    if isinstance(data, rj.Counts):
        days = np.diff(data.edges) * clock.SECONDS.get(str(data.time_unit), np.nan) / clock.SECONDS["day"]
        report.period = next((word for word, size in (("week", 7), ("day", 1)) if np.allclose(days, size)), "period")
        report.noun = noun or (data.streams[0] if data.streams else "cases")


def add_stream(report: Report, name: str, counts: rj.Counts, ahead: rj.Forecast, proportion: bool) -> None:
    """The figure and the table of a further stream's total."""
    past, own = recent(counts.stream(name), ahead), ahead.stream(name).of()
    if proportion:
        weights = past.reported * (1.0 if counts.population is None else counts.population) + 1e-300
        shares = np.nan_to_num(past.values) * weights / PER
        shares = shares if counts.groups is None else shares.sum(axis=1) / weights.sum(axis=1)
        past = rj.Counts(
            past.edges, np.where(np.isnan(total(past).values), np.nan, shares), past.time_unit, past.origin
        )
    add_series(report, (counts.streams or ()).index(name), name, name, total(past), own, 1.0 if proportion else None)


def add_series(
    report: Report, index: int, name: str, title: str, past: rj.Counts, ahead: rj.Forecast, whole: float | None
) -> str:
    """A section on one series of counts, or of shares of a `whole`. It returns a sentence on the next period."""
    drawing, axes = figure(height=2.8)
    _draw(axes, time_axis(axes, past), past, None, ahead, 1.0)
    axes.set(ylabel=unit_of(report, whole), ylim=(0, None))
    report.section(title := title[:1].upper() + title[1:])
    report.figure(f"stream_{index}", drawing, _caption(None, ahead))
    ends = period_ends(ahead.edges[1:], ahead.time_unit, ahead.origin)
    form = ("{:,.0f}" if whole is None else {1.0: "{:.2%}", 100.0: "{:.2f}%"}.get(whole, "{:,.1f}")).format
    bands = report.result.setdefault("streams", {})[name] = ahead.quantile([0.05, 0.5, 0.95]).T
    rows = [[end, form(mid), f"{form(low)} to {form(high)}"] for end, (low, mid, high) in zip(ends, bands, strict=True)]
    report.table([f"{report.period.title()} ending", "Median", "90% interval"], rows)
    return f"{title}, in the {report.period} to {ends[0]}: median {rows[0][1]}, 90% interval {rows[0][2]}."


def unit_of(report: Report, whole: float | None) -> str:
    """The label of an axis of counts, or of shares of a `whole`."""
    if whole is None:
        return f"Per {report.period}"
    return {1.0: "Proportion", 100.0: "Percent"}.get(whole, f"Per {whole:,.0f}")


def nowcast_of(key: jax.Array, fit: Any, model: rj.Model, counts: Any) -> rj.Forecast | None:
    """Of the last periods that are still open, if reports are late. `fit` may be a sampler's draws."""
    late = getattr(counts, "reports", None) is not None or term(model.reporting, "reporting_delay", None) is not None
    if not late or model.count_likelihood != "renewal" or not isinstance(counts, rj.Counts):
        return None
    found = rj.nowcast(jax.random.fold_in(key, 2), fit, counts, periods=2 * _SHOWN, paths=1024)
    so_far = np.nansum(counts.values[1 - len(found.edges) :].reshape(len(found.edges) - 1, -1), axis=1)
    moving = np.any(abs(found.of().quantile([0.05, 0.95]) - so_far) > _SETTLED * so_far, axis=0)
    first = int(np.argmax(np.append(moving[:-1] & moving[1:], True)))
    return rj.Forecast(found.edges[first:], found.samples[:, first:], *_labels(found))


def add_nowcast(report: Report, counts: rj.Counts, now: rj.Forecast) -> str:
    """A table of the open periods, and their quantiles in result.json. It returns a sentence on the last."""
    so_far = total(counts).values[1 - len(now.edges) :]
    ends, bands = period_ends(now.edges[1:], now.time_unit, now.origin).tolist(), now.of().quantile([0.05, 0.5, 0.95])
    report.result["nowcast"] = {
        "period_ends": ends,
        "so_far": so_far,
        "levels": [0.05, 0.5, 0.95],
        "quantiles": bands.T,
    }
    report.table(
        [f"{report.period.title()} ending", "Reported so far", "Expected in the end", "90% interval"],
        [
            [end, None if np.isnan(count) else int(count), int(median), f"{low:,.0f} to {high:,.0f}"]
            for end, count, (low, median, high) in list(zip(ends, so_far, bands.T, strict=True))[-10:]
        ],
        f"The nowcast: what the last {report.period}s will add up to once their late reports are in.",
    )
    return (
        f"Reports are late: the {np.nan_to_num(so_far[-1]):,.0f} {report.noun} so far in the {report.period} to "
        f"{ends[-1]} should come to {bands[1, -1]:,.0f}, with a 90% interval of "
        f"{bands[0, -1]:,.0f} to {bands[2, -1]:,.0f}."
    )


def recent(data: rj.Events | rj.Counts, ahead: rj.Forecast | None) -> rj.Counts:
    """The latest counts, in periods like the forecast's where the data can be added up to those."""
    shown = 2 * _SHOWN if ahead is None else max(_SHOWN, 4 * len(ahead.mean))
    edges = None if ahead is None else ahead.edges[0] - np.arange(shown, -1, -1) * (ahead.edges[1] - ahead.edges[0])
    if isinstance(data, rj.Events):
        inside = edges[edges >= data.start]  # type: ignore[index]
        return rj.Counts.from_events(data, inside if len(inside) > 1 else [data.start, data.end])
    if edges is None or (at := _among(edges[edges >= data.start], data.edges)) is None:
        return in_periods(data, slice(-shown, None))
    plain = data._replace(reports=None, imported=None, known_at=None, further=None)
    return plain._replace(edges=data.edges[at], values=np.add.reduceat(data.values, at[:-1]))


def total(counts: rj.Counts) -> rj.Counts:
    """All groups together, where any of them reported."""
    if counts.groups is None:
        return counts
    values = np.where(counts.reported.any(axis=1), np.nansum(counts.values, axis=1), np.nan)
    return rj.Counts(counts.edges, values, counts.time_unit, counts.origin)


def in_periods_of(now: rj.Forecast, counts: rj.Counts, past: rj.Counts) -> rj.Forecast:
    """The nowcast of `counts`, added up to the periods of `past`."""
    edges = past.edges[max(np.searchsorted(past.edges, now.edges[0] + 1e-9) - 1, 0) :]
    paths = np.tile(
        counts.values[np.searchsorted(counts.edges, edges[0]) :], (len(now.samples), *[1] * past.values.ndim)
    )
    paths[:, 1 - len(now.edges) :] = now.samples[:, -paths.shape[1] :]
    starts = np.searchsorted(counts.edges, edges[:-1])
    return rj.Forecast(edges, np.add.reduceat(paths, starts - starts[0], axis=1), *_labels(now))


def add_fan(
    report: Report, past: rj.Counts, now: rj.Forecast | None, ahead: rj.Forecast | None, threshold: float | None = None
) -> None:
    """The figure of the total."""
    drawing, axes = figure(height=3.6)
    scaled = _draw(axes, time_axis(axes, past), total(past), now and now.of(), ahead and ahead.of(), 1.0)
    if threshold is not None:
        axes.axhline(threshold, color=ORANGE, linestyle="--", label="Threshold")
    axes.set(ylabel=f"{'Cases' if report.noun == 'cases' else 'Count'} per {report.period}", ylim=(0, None))
    drawing.legend(loc="outside upper center", ncols=4)
    rescaled = " Past counts are scaled to the length of the forecast's periods." * scaled
    report.figure("nowcast" if ahead is None else "forecast", drawing, _caption(now, ahead) + rescaled)


def add_group_fans(
    report: Report,
    past: rj.Counts,
    now: rj.Forecast | None,
    ahead: rj.Forecast | None,
    names: Any = None,
    label: str | None = None,
) -> None:
    """The same for each group, under any other `names`. `label` names the figure."""

    def draw(axes: Axes, x: Callable[..., np.ndarray], k: int) -> None:
        name = (past.groups or ())[k]
        _draw(axes, x, rj.Counts(past.edges, past.values[:, k]), now and now.of(name), ahead and ahead.of(name), 0.6)

    titled = past._replace(groups=names or past.groups)
    small_multiples(
        report, label or ("nowcast_groups" if ahead is None else "forecast_groups"), titled, draw, _caption(now, ahead)
    )


def _caption(now: rj.Forecast | None, ahead: rj.Forecast | None) -> str:
    parts = ["what they will add up to (green)"] * bool(now) + ["the forecast (blue)"] * bool(ahead)
    return f"The latest counts, and {' and '.join(parts)}. Lines are medians, and bands 50% and 90% intervals."


def _draw(axes: Axes, x: Any, past: rj.Counts, now: rj.Forecast | None, ahead: rj.Forecast | None, size: float) -> bool:
    """Returns whether past counts had to be scaled."""
    scale = 1.0 if ahead is None else (ahead.edges[1] - ahead.edges[0]) / np.diff(past.edges)
    scale = np.where(np.abs(scale - 1) < 0.15, 1.0, scale) + 0 * past.edges[1:]  # months differ, and stay as they are
    style: dict[str, Any] = {"color": INK, "markersize": 3 * size, "linewidth": 1.2 * size}
    middles = x((past.edges[1:] + past.edges[:-1]) / 2)
    axes.plot(middles, past.values * scale, "o-", label="Reported so far" if now else "Observed", **style)
    if now is not None:
        _fan(axes, x, now, GREEN, "Nowcast", size, scale[1 - len(now.edges) :])
    if ahead is not None and ahead.baseline is not None:
        _fan(axes, x, ahead.baseline, GREY, "Without the change", size)
    if ahead is not None:
        _fan(axes, x, ahead, BLUE, "Forecast" if ahead.baseline is None else "Scenario", size)
    return bool(np.any(scale != 1))


def _fan(axes: Axes, x: Any, found: rj.Forecast, colour: str, label: str, size: float, scale: Any = 1.0) -> None:
    def stepped(level: float) -> np.ndarray:
        return np.pad(found.quantile(level) * scale, (0, 1), mode="edge")

    for band in _BANDS:
        low, high = stepped((1 - band) / 2), stepped((1 + band) / 2)
        axes.fill_between(x(found.edges), low, high, step="post", color=colour, alpha=0.22, linewidth=0)
    axes.step(x(found.edges), stepped(0.5), where="post", color=colour, linewidth=1.8 * size, label=label)


def _among(edges: np.ndarray, own: np.ndarray) -> np.ndarray | None:
    """The positions of several edges among finer ones, if all are there."""
    at = np.searchsorted(own, edges - 1e-9).clip(max=len(own) - 1)
    return at if len(at) > 1 and np.allclose(own[at], edges, rtol=0, atol=1e-8) else None


def _labels(found: rj.Forecast) -> tuple[Any, ...]:
    return found.time_unit, found.origin, found.warnings, found.groups, found.total_name
