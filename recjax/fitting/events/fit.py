"""Fitting exact event times: the solver, and what the host then says about its answer."""

import dataclasses
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from recjax.core import devices
from recjax.core.compiling import compiled, quickly_compiled
from recjax.data import LONG_SERIES, Events, Outcome, Sequences, columns_of, columns_with_history, unlabelled
from recjax.engine import methods
from recjax.engine.background import background_rate
from recjax.engine.host import in_float64, model_at, prepared
from recjax.engine.intensity import expected_cases, expected_flows, intensity
from recjax.engine.summation import accuracy
from recjax.engine.summation.remembered import known_values
from recjax.engine.validation import check_pair
from recjax.errors import InputError, first_few
from recjax.fitting.assembly import assemble
from recjax.fitting.events import catalogue, scales, shared_places, smoothing
from recjax.fitting.events.coupled import group_cases
from recjax.fitting.events.defaults import event_objective
from recjax.fitting.events.objective import EventObjective
from recjax.fitting.events.sandwich import with_sandwich
from recjax.fitting.identification import judged
from recjax.fitting.objective import Objective, Options
from recjax.fitting.result import Fit
from recjax.fitting.routes import searches_in_kernels
from recjax.fitting.search import Estimate, search
from recjax.model import Model, belongs, has_zones, kernels, over_groups, patterns, unconstrain

_MANY_TIES = 0.05
_AT_EDGE = 2e-3  # above p = 1, an Omori kernel has 98% of its mass beyond 20,000 times c
_ROUGH = 0.03  # the error of a sampled log intensity
_SLOW = 1 / 8  # of the window
_background, _intensity = quickly_compiled(background_rate), quickly_compiled(intensity)
_expected, _errors = quickly_compiled(expected_cases), quickly_compiled(accuracy.log_errors)
_whole_search = lru_cache(8)(lambda optimizer: compiled(partial(search, optimizer=optimizer), vectorised=True))
_share_within = quickly_compiled(lambda model, lag: over_groups(model, lambda one: one.kernel.cdf(lag)).min())


class _Found(NamedTuple):
    """What a search ends with. `imported` has each event's probability of being background, or their sum."""

    objective: Objective
    estimate: Estimate
    expected: float
    imported: np.ndarray
    sampling_error: float | None = None


def fit_events(events: Events, model: Model, options: Options, precision: float | None = None) -> Fit:
    """`recjax.fit` for `Events`. Call it with x64 enabled."""
    smooths = isinstance(model, Model) and isinstance(model.pattern, patterns.Smoothed)
    check_pair(model._replace(pattern=None) if smooths else model, events)
    if not events.total:
        raise InputError("There are no events in the window, so nothing can be fitted. Check the data and the window.")
    if options.method != "spread":
        _check_starts(events)
    if smooths and (model.space is None or model.space.dimensions != 2 or has_zones(model)):
        raise InputError("A smoothed background needs a space in the plane, without zones. Give one, or no pattern.")
    if model.marks is not None:  # the likelihood does not involve their law, but a forecast does
        marks = _column(events, "marks")
        if (excess := float(marks.mean() - marks.min())) > 0:
            model = model._replace(marks=model.marks._replace(mark_rate=1 / excess))
    events = events.stack() if smooths and isinstance(events, Sequences) else events
    given, model = events, in_float64(model)
    scale_is_free = shared_places.has_free_scale(model, unconstrain(model, options.fixed).names)
    parts = model.space is not None and (scale_is_free or precision is not None)
    asked = precision
    precision = shared_places.precision_of(events, precision) if parts else 0.0
    events = shared_places.parted(model, events, precision)
    is_long = options.optimizer is None and events.total >= methods.LONG_FIT
    with devices.accelerated(lambda: is_long and searches_in_kernels(model)):
        objective, rows, found = _searched(events, model, options, smooths)
    if options.method != "spread":
        _check_spike(objective, found.estimate)
    fit, checked = _assembled(objective, events, found, options.errors), scale_is_free or precision
    if _lacks_cutoff(fit):
        return _with_cutoff(given, model, options, asked)
    shared, degenerate = shared_places.findings(fit.model, given, precision) if checked else ([], False)
    if precision:
        fit.details["precision"] = precision
    if model.coupling is not None:
        flows = np.asarray(expected_flows(fitted := in_float64(fit.model), rows, known_values(fitted, rows)))
        totals = np.where(np.asarray(group_cases(model, rows)) > 0, flows.sum(axis=0), np.nan)
        fit.details["shares"] = (flows / totals).tolist()
    if found.sampling_error is not None:
        fit.details["sampling_error"] = found.sampling_error
        if not found.sampling_error < _ROUGH:
            shared.append(
                f"The sampled sums are off by {found.sampling_error:.1%} at a typical event, which blurs the "
                "estimates. Fit fewer events, or use recjax.solve, which adds up every pair."
            )
    shared += _delay_warnings(fit, events) + _group_warnings(fit, events) + _data_warnings(rows)
    return dataclasses.replace(fit, warnings=(*shared, *fit.warnings), converged=fit.converged and not degenerate)


def _searched(events: Events, model: Model, options: Options, smooths: bool) -> tuple[EventObjective, Events, _Found]:
    """The last objective, the padded events, and the maximum. A smoothed background takes several rounds."""
    long = options.optimizer is None and catalogue.applies(model, events)
    rows = unlabelled(events.window() if long else prepared(events, _growth(model, events)))
    found = None
    for left in reversed(range(smoothing.ROUNDS if smooths else 1)):
        if smooths:
            weights = np.ones(events.total) if found is None else found.imported
            model = in_float64(model._replace(pattern=smoothing.smoothed(model, _column(events, "locations"), weights)))
        objective = event_objective(rows, model, options)
        if long and objective.mapping.names:
            found = _of_catalogue(objective, options.limit, found, not left)
        else:
            found = _solved(objective, options, smooths)
    assert found is not None
    return objective, rows, found


def _growth(model: Model, events: Events) -> int:
    """How far apart the sizes are to which events are padded."""
    if methods.has_lanes(model) and devices.is_cpu():  # padding costs lanes no time, but a GPU waits for the copy
        return 4
    return 2 if model.coupling is None or events.total < 2**16 else 1  # it would slow a long fit of groups


def _column(events: Events, name: str) -> np.ndarray:
    return np.concatenate([columns_of(series)[name] for series in events.unstack()])


def _solved(objective: EventObjective, options: Options, each: bool) -> _Found:
    events = objective.data
    # For a short series, steering from Python would take most of the time.
    whole = options.optimizer is not None or (objective.in_lanes() and events.times.shape[-1] < LONG_SERIES)
    ready = objective if whole else objective.ready()  # which puts the events on the device, once
    estimate = (_whole_search(options.optimizer) if whole else search)(ready, options.limit)
    model = model_at(objective.mapping, estimate.x)
    expected, imported = map(np.asarray, _expected(model, ready.data))
    if each:
        background = np.asarray(_background(model, events.times, events.locations, events.group))
        rates = np.asarray(_intensity(model, events))
        imported = background[rates > 0] / rates[rates > 0]
    return _Found(objective.unconstrained(), estimate, float(expected), imported)


def _of_catalogue(objective: EventObjective, limit: int, earlier: _Found | None, last: bool) -> _Found:
    """Only the `last` round of smoothing goes on from BHHH steps to the maximum."""
    x, basis = catalogue.first_vector(objective) if earlier is None else (earlier.estimate.x, earlier.objective.basis)
    own, near = catalogue.drawn_near_maximum(objective, x, basis, limit)
    estimate = search(own, limit, guess=near.point.hessian) if last else Estimate(near.point.x, *[0] * 6)
    spent = near.iterations + estimate.iterations + (earlier.estimate.iterations if earlier else 0)
    (_, expected, logs), model = own.one_pass(estimate.x), model_at(own.mapping, estimate.x)
    error = float(np.mean(_errors(model, own.data) ** 2)) ** 0.5 if last and own.data.draws is not None else None
    imported = catalogue.imported(own, model, logs)
    return _Found(own, estimate._replace(iterations=spent), float(expected), imported, error)


def _assembled(objective: EventObjective, events: Events, found: _Found, errors: str | None) -> Fit:
    estimate, details = found.estimate, dict[str, Any](integral=objective.integral)
    judgement = judged(objective, estimate, objective.data)
    if errors == "sandwich":
        estimate = with_sandwich(objective.mapping, objective.priors, objective.data, estimate)
        details["errors"] = errors
    shares = {"integral_ratio": found.expected, "background_share": float(np.sum(found.imported))}
    shares = {name: cases / events.total for name, cases in shares.items()}
    fit = assemble(found.objective, estimate, events, judgement, method="events", details=details, **shares)
    sparse = getattr(objective.mapping.template.coupling, "sparsity", 0)
    return dataclasses.replace(fit, hawkes_test=None, maximum=None) if sparse else fit


def _delay_warnings(fit: Fit, events: Events) -> list[str]:
    """In space, a slow kernel can stand in for a background that is more uneven than the model's."""
    if fit.model.space is None or not any(belongs(name, fit.model.kernel) for name in fit.free):
        return []
    if not _share_within(fit.model, _SLOW * np.max(events.layout.duration)) < 0.5:
        return []
    return [
        "Most fitted delays are longer than an eighth of the window. Lasting differences between places look just "
        "like that, so this is no evidence of transmission. Fix the kernel at a known delay, or better the background."
    ]


def _group_warnings(fit: Fit, events: Events) -> list[str]:
    if events.groups is None:
        return []
    if fit.model.coupling is None:
        return [f"The model has no coupling, so the {len(events.groups)} groups were fitted as one series."]
    found = []
    if empty := [events.groups[index] for index in np.flatnonzero(group_cases(fit.model, events) == 0)]:
        found.append(f"There is no case in {first_few(empty)}, so nothing shows how such cases would spread.")
    if getattr(fit.model.coupling, "sparsity", 0):
        found.append("The sparsity penalty shrinks the links between groups, and the intervals do not allow for that.")
    return found


def _begun(events: Events) -> int:
    """How many series have an event at their start."""
    first = (np.cumsum(events.count) - events.count).clip(0, len(events.times) - 1)
    gaps = events.layout.gaps[first] if isinstance(events, Sequences) else events.layout.gaps[..., 0]
    return int(np.sum((gaps == 0) & (events.count > 0)))


def _data_warnings(events: Events) -> list[str]:
    warnings = [Outcome(int(code)).message for code in np.unique(events.outcome) if code]
    tied = events.total - np.count_nonzero(events.layout.weights)
    if tied > _MANY_TIES * events.total:
        warnings.append(
            f"{tied:,} of {events.total:,} events share their time with an earlier one, and ties cannot excite each "
            "other. If the times are rounded, short delays are distorted: fit them as Counts."
        )
    return warnings


def _check_starts(events: Events) -> None:
    """Ask about series that all begin with an event."""
    if events.history is None and np.ndim(events.count) and np.count_nonzero(events.count) == _begun(events) > 1:
        raise InputError(
            "Every series begins with an event. If it is there because of that event, as a cascade is, make those "
            'events the history: start="first" does so when sequences are read. Otherwise give the earlier start '
            "at which observation began."
        )


def _check_spike(objective: EventObjective, estimate: Estimate) -> None:
    """Ask about a maximum that rests on stray gaps, to which the search has given no covariance, or on float32's."""
    events, mapping = objective.data, objective.mapping
    lag = scales.float32_lag(events)
    if np.isnan(estimate.covariance).any():
        shortest, _ = scales.shortest_delay(events, np.asarray(objective.gap()))
        lag = max(lag, float(scales.spike_lag(events, shortest)))
    if lag and scales.is_spike(mapping, model_at(mapping, estimate.x), np.float64(lag), events.total):
        close = np.count_nonzero((events.layout.gaps > 0) & (events.layout.gaps <= lag))
        raise InputError(
            f"The likelihood has a spike at a delay under {lag:.2g}, which rests on {close:,} of {events.total:,} "
            "events that all but share their time with another. If those are ties or duplicates, round the times to "
            "their true precision or remove the duplicates. Otherwise hold the kernel at a known delay with fixed=."
        )


def _lacks_cutoff(fit: Fit) -> bool:
    """Whether an Omori kernel's p has run to 1, where kappa grows without limit."""
    kernel = fit.model.kernel
    if not isinstance(kernel, kernels.Omori) or kernel.cutoff is not None:
        return False
    return any(name.partition("[")[0] == "p" and fit.params[name] < 1 + _AT_EDGE for name in fit.free)


def _with_cutoff(events: Events, model: Model, options: Options, precision: float | None) -> Fit:
    """The fit with the kernel cut off beyond every lag, which admits any p and leaves the likelihood as it is."""
    earliest = [columns_with_history(series)["times"].min(initial=series.start) for series in events.unstack()]
    cutoff = float(np.max(np.asarray(events.end) - earliest))
    if options.method == "spread":  # whose fits must all have one form
        raise InputError(f"The delays fall too slowly for an Omori kernel without a cutoff. Give it cutoff={cutoff:g}.")
    fit = fit_events(events, model._replace(kernel=model.kernel._replace(cutoff=cutoff)), options, precision)
    note = (
        f"The delays fall too slowly for an Omori kernel without a cutoff, so it has cutoff={cutoff:g}, the span of "
        "the data. They cannot show later offspring, and kappa leaves those out."
    )
    return dataclasses.replace(fit, warnings=(note, *fit.warnings))
