"""Forecast from the end of a file of events or counts."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import recjax as rj
from recjax.data import clock, in_periods
from recjax.data.projection import in_degrees
from recjax.forecasting.hubs import check_label, period_ends
from recjax.job import Job
from recjax.model.patterns import cell_centres
from recjax.report import BLUE, INK, ORANGE, Report, figure, time_axis
from recjax.report.events import CLEAR_FAILURE
from recjax.report.fits import add_estimates, p_value
from recjax.report.groups import small_multiples
from recjax.report.maps import draw_cells
from recjax.report.posterior import add_posterior

_BANDS = (0.95, 0.8, 0.5)


def run(job: Job) -> Report:
    """Fit, or load a fit; then simulate forward and write the hubs' CSV."""
    config, horizon, paths = job.config, job.number("horizon", whole=True), job.number("paths", whole=True)
    if isinstance(config.period, str):
        raise rj.InputError(
            f"period is a number of time units, such as 7. To add the cases up, set data.period={config.period}."
        )
    period = None if config.period is None else job.number("period")
    threshold = None if config.threshold is None else job.number("threshold", least=0)
    location, target = _label(job, "location"), _label(job, "target")
    saved = None if config.saved is None else job.saved_fit(str(config.saved))
    if saved is not None and job.options("sample"):
        raise rj.InputError("A saved fit holds no density to sample. Leave out saved= or sample=.")
    data = job.data(saved)
    if np.ndim(data.start):
        raise rj.InputError(
            "A forecast is of one series. Choose it with data.where, and give the fit to all as saved=."
        )
    fit = saved or job.fit(data)
    fit.save(job.folder / "fit.json")
    draws = job.sample(fit)
    horizon += _periods_before(config.reference_date, data, period)
    with job.progress("Forecasting"):
        ahead = rj.forecast(
            job.key,
            draws or fit,
            data,
            horizon=horizon,
            period=period,
            paths=paths,
            cells=job.number("cells", whole=True),
        )
    hub = ahead.to_hubverse(location, target, reference_date=config.reference_date)
    hub.to_csv(job.folder / "forecast.csv", index=False)

    each, recent = ahead, _recent(data if fit.groups is None else fit.aligned(data), ahead)
    ahead, past = each.of(), _total(recent)
    if threshold is None:
        threshold = float(np.append(0.0, past.values[past.reported])[-1])
    ends, chances = period_ends(ahead.edges[1:], ahead.time_unit, ahead.origin).tolist(), ahead.exceedance(threshold)
    low, median, high = ahead.quantile([0.05, 0.5, 0.95])
    lines = [
        f"to {end}: median {median[i]:,.0f} cases, 90% interval {low[i]:,.0f} to {high[i]:,.0f}, "
        f"{_chance(chances[i])} chance of more than {threshold:,g}"
        for i, end in enumerate(ends)
    ]
    report = Report(f"Forecast from {Path(str(config.data.path)).name}", f"In the next period, {lines[0]}.")
    if config.threshold is None:
        report.notes.append(f"The threshold of {threshold:,g} is the latest count; threshold= changes that.")
    if config.saved is not None:
        _note_saved(report, fit, data, str(config.saved))
    if isinstance(data, rj.Events) and (p := rj.rescale(fit.model, fit.aligned(data)).p_value) < CLEAR_FAILURE:
        report.warn(
            f"The model fails a residual check on these data ({p_value(p)}), so the intervals may be too narrow."
        )
    report.section("The forecast")
    _fan(report, past, ahead, None if config.threshold is None else threshold)
    report.table(
        ["Period ending", "Mean", "5%", "25%", "Median", "75%", "95%", f"Chance of more than {threshold:,g}"],
        [
            [end, mean, *(f"{value:,.0f}" for value in quantiles), _chance(chance)]
            for end, mean, quantiles, chance in zip(
                ends, ahead.mean, ahead.quantile([0.05, 0.25, 0.5, 0.75, 0.95]).T, chances, strict=True
            )
        ],
        f"From {paths:,} simulated futures. forecast.csv has 23 quantiles in the forecast hubs' layout.",
    )
    if each.map is not None:
        _add_map(report, fit, each, job.folder / "forecast_map.csv")
    if each.groups is not None:
        _group_fans(report, recent, each)
    report.text(
        "The intervals allow for chance and for the uncertainty of the parameters. "
        + "They also allow for the unknown times of cases, and any extra variation. " * isinstance(data, rj.Counts)
        + "They do not foresee new control measures, changes in reporting, or late reports for past periods. "
        + "This model has no pool of susceptible people, so it does not foresee an outbreak burning out either. "
        * (fit.model.transmission is None)
        + "experiment=backtest shows how such forecasts have done on these data."
    )
    add_estimates(report, fit)
    if draws is not None:
        add_posterior(report, draws, job.folder / "draws.csv")
    report.summary += [f"Period {line}" for line in lines[:12]] + [f"Quantiles: {job.folder / 'forecast.csv'}"]
    levels = hub["output_type_id"].unique()
    report.result["forecast"] = {
        "edges": ahead.edges,
        "period_ends": ends,
        "mean": ahead.mean,
        "levels": levels,
        "quantiles": ahead.quantile(levels).T,
        "threshold": threshold,
        "exceedance": chances,
    }
    return report


def _periods_before(reference_date: Any, data: rj.Events | rj.Counts, period: float | None) -> int:
    """How many whole periods lie between the data and the one with horizon 0."""
    if reference_date is None or data.origin is None or not isinstance(data, rj.Counts):
        return 0
    try:
        end = clock.from_dates(
            np.datetime64(str(reference_date), "D") + np.timedelta64(1, "D"), data.time_unit, data.origin
        )
    except ValueError:
        raise rj.InputError(f"reference_date must be a date such as 2025-01-11; got {reference_date!r}.") from None
    return max(round(float((end - data.end) / (period or np.median(np.diff(data.edges))))) - 1, 0)


def _label(job: Job, key: str) -> str:
    """The text as it was written. YAML reads 06 as 6 and NO as false, and what it read cannot be turned back."""
    value = job.config[key]
    if not isinstance(value, str) and not (type(value) is int and f"{key}={value}" in job.overrides):
        raise rj.InputError(f"""{key} must be text, but was read as {value!r}. Quote it, as in '{key}="06"'.""")
    check_label(value, key)
    return str(value)


def _chance(share: float) -> str:
    """Simulation cannot show that anything is certain or impossible."""
    return "<1%" if share < 0.01 else ">99%" if share > 0.99 else f"{share:.0%}"


def _note_saved(report: Report, fit: rj.Fit, data: rj.Events | rj.Counts, path: str) -> None:
    report.notes.append(
        f"The model and its estimates are those saved in {path}, from {fit.n_events:,} cases. They were not fitted "
        "again, so the values of model.* and fit.* were not used."
    )
    if fit.origin is None and type(fit.model.background) is not rj.backgrounds.Constant:
        report.warn(
            "The saved background varies in time, counted from the start of the data that were fitted. They had no "
            "dates, so these data must count their times from the same zero."
        )
    if isinstance(data, rj.Counts):
        misfits = rj.check_counts(fit, data).warnings
        report.warn(*(f"{text} Leave out saved= to fit again." for text in misfits if text not in fit.warnings))


def _recent(data: rj.Events | rj.Counts, ahead: rj.Forecast) -> rj.Counts:
    """The latest counts; for events, in periods like the forecast's."""
    shown = max(26, 4 * len(ahead.mean))
    if isinstance(data, rj.Counts):
        return in_periods(data, slice(-shown, None))
    edges = ahead.edges[0] - np.arange(shown, -1, -1) * (ahead.edges[1] - ahead.edges[0])
    inside = edges[edges >= data.start]
    return rj.Counts.from_events(data, inside if len(inside) > 1 else [data.start, data.end])


def _total(counts: rj.Counts) -> rj.Counts:
    """All groups together, where any of them reported."""
    if counts.groups is None:
        return counts
    values = np.where(counts.reported.any(axis=1), np.nansum(counts.values, axis=1), np.nan)
    return counts._replace(values=values, groups=None, population=None)


def _add_map(report: Report, fit: rj.Fit, ahead: rj.Forecast, table: Path) -> None:
    assert ahead.map is not None and ahead.cell_edges is not None
    centres = cell_centres(ahead.cell_edges).reshape(-1, 2)
    columns = dict(zip("xy", centres.T, strict=True))
    if fit.centre is not None:
        columns |= dict(zip(("longitude", "latitude"), in_degrees(centres, fit.centre).T, strict=True))
    pd.DataFrame(columns | {"expected": ahead.map.ravel()}).to_csv(table, index=False)
    drawing, axes = figure(height=4.8)
    drawing.colorbar(draw_cells(axes, fit, ahead.map), label="Expected cases in the cell")
    report.figure("forecast_map", drawing, f"The cases expected over the whole forecast. {table.name} has each cell.")


def _group_fans(report: Report, past: rj.Counts, ahead: rj.Forecast) -> None:
    bands = ahead.quantile([0.025, 0.25, 0.5, 0.75, 0.975])
    bands = np.concatenate([bands, bands[:, -1:]], axis=1)

    def draw(axes: Any, x: Any, k: int) -> None:
        axes.plot(
            x((past.edges[1:] + past.edges[:-1]) / 2), past.values[:, k], ".-", color=INK, markersize=2, linewidth=0.7
        )
        for low, alpha in ((0, 0.2), (1, 0.35)):
            axes.fill_between(
                x(ahead.edges), *bands[[low, -1 - low], :, k], step="post", color=BLUE, alpha=alpha, linewidth=0
            )
        axes.step(x(ahead.edges), bands[2, :, k], where="post", color=BLUE, linewidth=1)

    report.section("Each group")
    small_multiples(
        report, "forecast_groups", past, draw, "The latest counts, and the median with 50% and 95% intervals."
    )


def _fan(report: Report, past: rj.Counts, ahead: rj.Forecast, threshold: float | None) -> None:
    drawing, axes = figure(height=3.6)
    x, step = time_axis(axes, past), ahead.edges[1] - ahead.edges[0]
    scale = step / np.diff(past.edges)
    scale = np.where(np.abs(scale - 1) < 0.15, 1.0, scale)  # months differ, and are still shown as they are
    axes.plot(
        x((past.edges[1:] + past.edges[:-1]) / 2), past.values * scale, "o-", color=INK, markersize=3, label="Observed"
    )

    def stepped(values: np.ndarray) -> np.ndarray:
        return np.append(values, values[-1])

    for shade, band in enumerate(_BANDS):
        low, high = map(stepped, ahead.quantile([(1 - band) / 2, (1 + band) / 2]))
        colour = 1 - (0.18 + 0.17 * shade) * (1 - np.array(list(bytes.fromhex(BLUE[1:]))) / 255)
        axes.fill_between(x(ahead.edges), low, high, step="post", color=colour, linewidth=0, label=f"{band:.0%}")
    axes.step(x(ahead.edges), stepped(ahead.quantile(0.5)), where="post", color=BLUE, linewidth=2, label="Median")
    if threshold is not None:
        axes.axhline(threshold, color=ORANGE, linestyle="--", label="Threshold")
    axes.set(ylabel="Cases per period", ylim=(0, None))
    drawing.legend(loc="outside upper center", ncols=6)
    rescaled = " Past counts are scaled to the length of the forecast's periods." if np.any(scale != 1) else ""
    report.figure("forecast", drawing, f"The latest counts, and the forecast's median and central intervals.{rescaled}")
