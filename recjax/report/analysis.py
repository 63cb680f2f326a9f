"""The whole account of one fit: estimates, shapes, checks and maps."""

import jax
import numpy as np

import recjax as rj
from recjax.engine.host import prepared
from recjax.fitting.events.coupled import group_rates
from recjax.model import area_of
from recjax.model.variation import term
from recjax.report import counts, events, fits, groups, maps
from recjax.report.page import Report


def add_analysis(
    report: Report,
    fit: rj.Fit,
    key: jax.Array,
    *,
    truth: rj.Model | None = None,
    infectors: np.ndarray | None = None,
) -> None:
    """Add all that suits the fit's data. `truth` is a simulation's model, and `infectors` are recorded ones."""
    fits.add_estimates(report, fit, truth)
    try:
        if not np.isfinite([fit.log_likelihood, *fit.params.values()]).all():
            raise rj.InputError("The fit has no finite estimate.")
        if isinstance(fit.data, rj.Events) and np.ndim(fit.data.count):
            _add_sequences(report, fit, fit.data)
        elif isinstance(fit.data, rj.Events):
            _add_events(report, fit, fit.data, key, infectors)
        elif fit.data is not None and fit.method == "spread":
            counts.add_draws(report, fit)
            _add_events(report, fit, fit.data.spread(fit.details["seed"]), key, None)
        elif fit.data is not None:
            add_counts(report, fit, fit.data)
    except rj.InputError as error:
        report.warn(f"Some figures and checks are left out. {error}")


def add_counts(report: Report, fit: rj.Fit, data: rj.Counts) -> None:
    """The figures and checks of a fit that allows for the binning."""
    check = rj.check_counts(fit)  # with the seed behind the fit's own warnings, so that the two agree
    if data.groups:
        rates = (np.nansum(data.values, axis=0) + 0.5) / (np.diff(data.edges) @ data.reported + 1e-9)
        groups.add_expected(report, data, check.expected)
        groups.add_coupling(report, fit, rates / term(fit.model.transmission, "sizes", 1.0))
    else:
        counts.add_expected(report, data, check)
        cases, levels = np.nan_to_num(check.observed), np.linspace(0, 1, 101)
        fits.add_shapes(report, fit, np.quantile(check.intensity, levels, weights=cases, method="inverted_cdf"))
    if fit.method == "filter":
        counts.add_productivity(report, fit, data, check)
    counts.add_checks(report, data, check)


def _add_sequences(report: Report, fit: rj.Fit, data: rj.Events) -> None:
    each = [prepared(series) for series in data.unstack()]
    if fit.groups is None:
        fits.add_shapes(report, fit, np.concatenate([rj.intensity(fit.model, series) for series in each]))
    else:
        groups.add_coupling(report, fit, np.asarray(group_rates(fit.model, data)))
    expected = np.array([np.sum(rj.compensator(fit.model, series, series.end)) for series in each])
    events.add_sequences(report, fit, data, expected)


def _add_events(report: Report, fit: rj.Fit, data: rj.Events, key: jax.Array, infectors: np.ndarray | None) -> None:
    events.add_rate(report, fit, data)
    if fit.groups is None:
        fits.add_shapes(report, fit, np.asarray(rj.intensity(fit.model, data)))
    else:
        edges = np.linspace(float(data.start), float(data.end), 41)
        binned = rj.Counts.from_events(data, edges)
        groups.add_coupling(
            report, fit, np.maximum(binned.values.sum(axis=0), 0.5) / float(np.ptp(edges) * area_of(fit.model))
        )
        groups.add_expected(report, binned, np.diff(rj.compensator(fit.model, data, edges), axis=0))
    origins = rj.decluster(fit.model, data)
    events.add_origins(report, data, origins.background)
    if infectors is not None:
        events.add_infectors(report, data, origins.most_likely()[0], infectors)
    # A handful of cases would leave too few residuals at their own mean rate. In space, each costs a full sum.
    volume = float(data.end - data.start) * (1.0 if fit.model.space is None else float(fit.model.space.area))
    thinned = rj.superthin(
        key, fit.model, data, rate=np.clip(data.total, 30, 1_000_000 if fit.model.space is None else 10_000) / volume
    )
    events.add_checks(report, fit, data, thinned)
    if fit.model.space is not None:
        maps.add_maps(report, fit, data, origins.background, thinned)
