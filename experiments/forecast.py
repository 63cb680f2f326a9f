"""Forecast from the end of a file of events or counts."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from omegaconf import OmegaConf

import recjax as rj
from recjax.core import devices
from recjax.core.files import as_text, write_csv
from recjax.data import clock
from recjax.data.projection import in_degrees
from recjax.forecasting.forecast import LEVELS, first_periods
from recjax.forecasting.hubs import check_label, period_ends
from recjax.job import Job
from recjax.job.hub import Hub
from recjax.model.patterns import cell_centres
from recjax.report import Report, figure, forecasts, submission
from recjax.report.events import CLEAR_FAILURE
from recjax.report.fits import add_estimates, p_value
from recjax.report.maps import draw_cells
from recjax.report.page import chance
from recjax.report.posterior import add_posterior
from recjax.report.reproduction import add_reproduction


@devices.steered
def run(job: Job) -> Report:
    """Fit, or load a fit; then simulate forward and write the hubs' CSV."""
    hub = None if job.config.hub is None else Hub.opened(job)
    job = job if hub is None else hub.job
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
    data = job.data(saved) if hub is None else hub.targets.read(saved)
    if np.ndim(data.start):
        raise rj.InputError(
            "A forecast is of one series. Choose it with data.where, and give the fit to all as saved=."
        )
    scenario = _scenario(config.scenario)
    renewal = {"method": "renewal"} if scenario and isinstance(data, rj.Counts) and config.fit.method is None else {}
    date = config.reference_date
    steps = further = 0
    counted = True
    if hub is not None:
        if scenario or period or not isinstance(data, rj.Counts):
            raise rj.InputError("A hub takes counts, in its own periods. Leave out scenario= and period=.")
        one, steps, further = hub.round(data)
        date = max(one.zero, period_ends(data.edges, data.time_unit, data.origin)[-1])
        counted = any(name not in hub.targets.wholes for name in data.streams or ())
        if threshold is not None and not counted:
            raise rj.InputError("threshold is a number of cases, and this hub has no counts. Leave it out.")
    fit = saved or job.fit(data, None, **renewal)
    fit.save(job.folder / "fit.json")
    draws = job.sample(fit)
    horizon = max(horizon + _periods_before(date, data, period), steps)
    with job.progress("Forecasting"):
        ahead = rj.forecast(
            job.key,
            draws or fit,
            data,
            horizon=max(horizon, further),
            period=period,
            paths=paths,
            cells=job.number("cells", whole=True),
            scenario=scenario,
        )
        now = forecasts.nowcast_of(job.key, draws or fit, fit.model, data) if counted else None
        seen: Any = fit.aligned(data) if isinstance(data, rj.Counts) or fit.groups else data
        found = None if hub is None else hub.submission(one, draws or fit, seen, ahead)
    ahead = first_periods(ahead, horizon)
    streams: tuple[str, ...] = getattr(seen, "streams", None) or ()
    target = as_text(streams[0]) if streams and target == "inc cases" else target
    first = ahead if found is None or counted else found.streams[streams[0]].within(ahead.edges)
    write_csv(job.folder / "forecast.csv", first.to_hubverse(location, target, reference_date=date))
    if ahead.baseline is not None:
        write_csv(job.folder / "baseline.csv", ahead.baseline.to_hubverse(location, target, reference_date=date))

    report = Report(f"Forecast from {Path(str(config.data.path)).name}")
    forecasts.speak_of(report, seen, found and found.noun(streams[0]))
    report.period = "period" if period else report.period
    report.names = hub.targets.names if hub else {}
    names = tuple(report.names.get(group, group) for group in seen.groups) if hub else None
    recent = forecasts.recent(seen, ahead)
    drawn = now and forecasts.in_periods_of(now, seen, recent)
    if config.saved is not None:
        _note_saved(report, fit, data, str(config.saved))
    if isinstance(data, rj.Events) and (p := rj.rescale(fit.model, fit.aligned(data)).p_value) < CLEAR_FAILURE:
        report.warn(
            f"The model fails a residual check on these data ({p_value(p)}), so the intervals may be too narrow."
        )
    lines = []
    if counted:
        lines = _add_cases(report, recent, drawn, ahead, threshold)
        if now is not None:
            report.summary.append(so_far := forecasts.add_nowcast(report, seen, now))
        _add_table(report, ahead.of())
        _add_totals(report, ahead.of(), scenario)
    if ahead.map is not None:
        _add_map(report, fit, ahead, job.folder / "forecast_map.csv")
    if found is None:
        for name, stream in zip(streams[1:], getattr(seen, "further", None) or (), strict=True):
            forecasts.add_stream(report, name, seen, ahead, stream.proportion)
    else:
        lines += (leads := submission.add_streams(report, found, counted, ahead.edges))
        report.lead = " ".join([report.lead, *leads]).strip()
        submission.add_derived(report, found)
    if fit.method == "renewal" and isinstance(seen, rj.Counts):
        add_reproduction(report, fit, seen, job.folder / "reproduction.csv", draws, names)
    if now is not None:
        report.lead = f"{so_far} {report.lead}"
    if counted and ahead.groups is not None:
        report.section("Each group")
        forecasts.add_group_fans(report, recent, drawn, ahead, names)
    _add_limits(report, fit, data, nowcast=now is not None or (not counted and seen.reports is not None))
    report.place_notes()
    add_estimates(report, fit)
    if draws is not None:
        add_posterior(report, draws, job.folder / "draws.csv")
    report.summary += [*lines, f"Quantiles: {job.folder / 'forecast.csv'}"]
    if hub is not None and found is not None:
        report.summary += hub.write(found)
    return report


def _add_cases(
    report: Report, recent: rj.Counts, drawn: rj.Forecast | None, each: rj.Forecast, given: float | None
) -> list[str]:
    """The total's lead, figure and result, with the chance of more than a `given` count. It returns lines to print."""
    ahead = each.of()
    threshold = _latest(forecasts.total(recent), drawn, ahead) if given is None else given
    ends, chances = period_ends(ahead.edges[1:], ahead.time_unit, ahead.origin).tolist(), ahead.exceedance(threshold)
    low, median, high = ahead.quantile([0.05, 0.5, 0.95])
    lines = [
        f"to {end}: median {median[i]:,.0f} {report.noun}, 90% interval {low[i]:,.0f} to {high[i]:,.0f}, "
        f"{chance(chances[i])} chance of more than {threshold:,g}"
        for i, end in enumerate(ends)
    ]
    report.lead = f"In the next {report.period}, {lines[0]}."
    if given is None:
        report.notes.append(
            f"The threshold of {threshold:,g} is the latest {'nowcast' if drawn else 'count'}; threshold= changes that."
        )
    report.section("The forecast")
    forecasts.add_fan(report, recent, drawn, each, given)
    report.result["forecast"] = {
        "edges": ahead.edges,
        "period_ends": ends,
        "mean": ahead.mean,
        "levels": LEVELS,
        "quantiles": ahead.quantile(LEVELS).T,
        "threshold": threshold,
        "exceedance": chances,
    }
    return [f"{report.period.title()} {line}" for line in lines[:12]]


def _latest(past: rj.Counts, drawn: rj.Forecast | None, ahead: rj.Forecast) -> float:
    """The last count or nowcast, for a period as long as those ahead."""
    latest = past.values if drawn is None else drawn.of().quantile(0.5)
    lengths = (ahead.edges[1] - ahead.edges[0]) / np.diff(past.edges)[-len(latest) :]
    latest = np.round(latest * np.where(abs(lengths - 1) < 0.15, 1.0, lengths))
    return float(np.append(0.0, latest[~np.isnan(latest)])[-1])


def _add_table(report: Report, ahead: rj.Forecast) -> None:
    ends, threshold = (report.result["forecast"][key] for key in ("period_ends", "threshold"))
    bands = ahead.quantile([0.05, 0.25, 0.5, 0.75, 0.95]).T
    rows = zip(ends, bands, ahead.exceedance(threshold), strict=True)
    levels = ["5%", "25%", "Median", "75%", "95%"]
    report.table(
        [f"{report.period.title()} ending", *levels, f"Chance of more than {threshold:,g}"],
        [[end, *(f"{value:,.0f}" for value in band), chance(share)] for end, band, share in rows],
        f"From {len(ahead.samples):,} simulated futures. forecast.csv has 23 quantiles in the forecast hubs' layout.",
    )


def _add_limits(report: Report, fit: rj.Fit, data: rj.Events | rj.Counts, nowcast: bool) -> None:
    report.text(
        "The intervals allow for chance and for the uncertainty of the parameters. "
        + "They also allow for the unknown times of cases, and any extra variation. " * isinstance(data, rj.Counts)
        + "They do not foresee new control measures or changes in reporting. "
        + "Nor do they allow for late reports of past periods. " * (not nowcast)
        + "They are of local cases, and assume that imported ones go on at their latest rate. "
        * (getattr(data, "imported", None) is not None)
        + "This model has no pool of susceptible people, so it does not foresee an outbreak burning out either. "
        * (fit.model.transmission is None)
        + "experiment=backtest shows how such forecasts have done on these data."
    )


def _scenario(given: Any) -> dict[Any, float] | None:
    """From [date, factor], or a list of those: Hydra's grammar has no dates as keys."""
    if given is None:
        return None
    pairs: Any = OmegaConf.to_container(given) if OmegaConf.is_list(given) else [given]
    pairs = pairs if pairs and isinstance(pairs[0], list) else [pairs]
    if not all(isinstance(pair, list) and len(pair) == 2 for pair in pairs):
        raise rj.InputError(
            f"scenario must be a date and a factor, as in [2025-05-10,0.6], or a list of those; got {given}."
        )
    return dict(pairs)


def _add_totals(report: Report, ahead: rj.Forecast, scenario: Any) -> None:
    """The cases over the whole horizon, those that a scenario spares, and the chance that the outbreak is over."""
    end = report.result["forecast"]["period_ends"][-1]

    def said(name: str, samples: np.ndarray) -> str:
        low, median, high = report.result.setdefault("totals", {})[name] = np.quantile(
            samples, [0.05, 0.5, 0.95], method="inverted_cdf"
        )
        return f"{median:,.0f} (90% interval {low:,.0f} to {high:,.0f})"

    sentences = [
        f"The {report.noun} up to {end} should add up to {said('forecast', totals := ahead.samples.sum(axis=1))}."
    ]
    if ahead.baseline is not None:
        changes, usual = " and ".join(f"{by:g} from {when}" for when, by in scenario.items()), ahead.baseline.samples
        sentences[0] = f"This is a scenario: transmission is multiplied by {changes}. {sentences[0]}"
        sentences.append(
            f"Without the change they would add up to {said('baseline', usual.sum(axis=1))}, so it spares "
            f"{said('spared', usual.sum(axis=1) - totals)}."
        )
    with contextlib.suppress(rj.InputError):  # not every model says
        report.result["over"] = over = ahead.over()
        if over.max() >= 0.01:
            sentences.append(
                f"The chance that the outbreak is over, so that no case so far will infect another, is "
                f"{chance(over[0])} now and {chance(over[-1])} on {end}. A new introduction may start another."
            )
    report.lead = " ".join([report.lead, *sentences])
    report.summary += sentences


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


def _add_map(report: Report, fit: rj.Fit, ahead: rj.Forecast, table: Path) -> None:
    assert ahead.map is not None and ahead.cell_edges is not None
    centres = cell_centres(ahead.cell_edges).reshape(-1, 2)
    columns = dict(zip("xy", centres.T, strict=True))
    if fit.centre is not None:
        columns |= dict(zip(("longitude", "latitude"), in_degrees(centres, fit.centre).T, strict=True))
    write_csv(table, pd.DataFrame(columns | {"expected": ahead.map.ravel()}))
    drawing, axes = figure(height=4.8)
    drawing.colorbar(draw_cells(axes, fit, ahead.map), label="Expected cases in the cell")
    report.figure("forecast_map", drawing, f"The cases expected over the whole forecast. {table.name} has each cell.")
