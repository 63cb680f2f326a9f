"""The parametric bootstrap: of one fit, as a study; and inside the replicates of a study."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri

from recjax.checks.rescaling import Rescaled, rescale
from recjax.core import Array, devices, select, whole
from recjax.data import Counts, Events, Outcome, Sequences, unlabelled
from recjax.engine.host import in_float64
from recjax.errors import InputError, RecjaxWarning, warn
from recjax.fitting.dispatch import fit as fit_again
from recjax.fitting.objective import Objective, Options
from recjax.fitting.posterior import solve, solved
from recjax.fitting.result import Fit, data_of
from recjax.model import Model, held_entries, patterns, with_values
from recjax.renewal.simulation import simulate_counts
from recjax.simulation.capacity import size_of
from recjax.simulation.paths import simulate
from recjax.studies.replicates import described
from recjax.studies.result import Study
from recjax.studies.runner import study
from recjax.studies.truth import contains_truth, without_truth

_TROUBLED = 0.05  # the share of unsound replicates from which the result is in doubt


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """What `recjax.bootstrap` returns.

    Attributes:
        params: For each free entry, its estimates from the simulations of the fit.
        hawkes_p_value: The test of alpha = 0, from simulations of the best Hawkes model; None unless alpha was free.
        p_value: The test of goodness of fit, by the statistic of `recjax.rescale`; None for counts.
        warnings: Everything to beware of, in words.
        fit: The fit that was simulated.
        study: Every replicate. Those of the Hawkes model have `hawkes` at 1.
    """

    params: dict[str, np.ndarray]
    hawkes_p_value: float | None
    p_value: float | None
    warnings: tuple[str, ...]
    fit: Fit
    study: Study

    @devices.steered
    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Bias-corrected percentile intervals (Efron 1981)."""
        self.fit.intervals(level)  # which checks the level
        with jax.enable_x64(True):
            found = {name: _interval(self.fit.params[name], draws, level) for name, draws in self.params.items()}
            return {name: (float(low), float(high)) for name, (low, high) in found.items()}

    def __repr__(self) -> str:
        tests = {"goodness of fit": self.p_value, "against Hawkes": self.hawkes_p_value}
        found = "".join(f"{name} p={value:.3g}, " for name, value in tests.items() if value is not None)
        return f"Bootstrap({found}warnings={len(self.warnings)})"


def bootstrap(key: Array, fit: Fit, replicates: int = 999, *, data: Any = None, **options: Any) -> Bootstrap:
    """Simulate the fitted model in the windows of its data, and fit each simulation as the data were fitted.

    Args:
        replicates: Of the fitted model, and if alpha is free as many again of the best Hawkes model.
        data: What was fitted, if the fit was loaded from a file.
        options: For `recjax.study`, such as `checkpoint` or `devices`.

    >>> import jax, recjax as rj
    >>> model = rj.hawkes(1.0, 0.5, 2.0)
    >>> found = bootstrap(jax.random.key(1), rj.fit(rj.simulate(jax.random.key(0), model, 300.0), model), 99)
    >>> low, high = found.intervals()["kappa"]
    >>> low < 0.5 < high, found.p_value > 0.01
    (True, True)
    """
    data, replicates = data_of(fit, data), whole(replicates, "replicates", 19)
    fixed, keywords = _as_fitted(fit)
    if fit.method == "filter" and np.ndim(data.start):
        raise InputError('Several series of counts can be bootstrapped only after a fit with method="renewal".')
    like = unlabelled(data.stack() if isinstance(data, Sequences) else data)
    like = like._replace(groups=data.groups, time_unit=data.time_unit) if isinstance(like, Counts) else like

    def replicate(key: Array, model: Model, null: Model, hawkes: Array, capacity: int | None) -> dict[str, Any]:
        def change(objective: Objective) -> Objective:
            """The test against Hawkes keeps the priors under which its statistic was found."""
            moved = objective.recentred(jax.random.fold_in(key, 1), objective.mapping.to_vector(model))
            return select(hawkes == 1, objective, moved)

        source = select(hawkes == 1, null, model)
        found = _resampled(
            key, source, like, model, fixed, keywords, capacity, change if fit.estimator == "MAP" else None
        )
        return {name: value for name, value in found.items() if name != "likelihood_ratio" or fit.hawkes_test}

    with jax.enable_x64(True), warnings.catch_warnings(action="ignore", category=RecjaxWarning):
        model = null = in_float64(fit.model)
        if fit.hawkes_test is not None:
            priors = {name: one for name, one in keywords["priors"].items() if not name.startswith("alpha")}
            held: dict[str, Any] = keywords | {"fixed": fixed | {"alpha": 0.0}, "priors": priors}
            null = in_float64(fit_again(data, model, **held).model)
        settings = {"model": model, "null": null, "capacity": _capacity((model, null), like)}
        grid = {"hawkes": [0] if fit.hawkes_test is None else [0, 1]}
        done = study(key, replicate, replicates, settings, grid=grid, **options)
        own, p_value, hawkes_p_value = done.point == 0, None, None
        if isinstance(data, Events):
            p_value = float(_p_value(_scaled(rescale(model, data)), done["statistic"][own]))
        if fit.hawkes_test is not None:
            hawkes_p_value = float(_p_value(fit.hawkes_test.statistic, done["likelihood_ratio"][~own]))
    params = {name: done[f"estimate.{name}"][own] for name in fit.free}
    found = Bootstrap(params, hawkes_p_value, p_value, tuple(_warnings(fit, done)), fit, done)
    for message in found.warnings:
        warn(message)
    return found


def bootstrapped(
    key: Array,
    model: Model,
    end: float,
    fitted: Model | None = None,
    fixed: Mapping[str, Any] | None = None,
    level: float = 0.95,
    capacity: int | None = None,
    resamples: int = 99,
) -> dict[str, Any]:
    """`estimates` of event times, with a bootstrap of so many `resamples` inside each replicate.

    It adds the intervals and the p-values of `recjax.bootstrap` under "bootstrap", and as `p_value.fit` the plain test
    of `recjax.rescale`. `null.fit` says whether the fitted form holds the truth.
    """
    form, (first, second) = fitted or without_truth(model), jax.random.split(key)
    events = simulate(first, model, end, capacity=capacity)
    solution = solve(events, form, fixed=fixed)
    found, test = described(solution, model, events, level), rescale(solution.model, events)
    tested = "likelihood_ratio" in found
    sources = jax.tree.map(lambda *each: jnp.stack(each), solution.model, *[solution.hawkes_model] * tested)

    def one(number: Array) -> dict[str, Any]:
        source = jax.tree.map(lambda leaf: leaf[number // resamples], sources)
        source = with_values(form, source.params)
        return _resampled(jax.random.fold_in(second, number), source, events, form, fixed, {}, len(events.times))

    again = jax.lax.map(one, jnp.arange((1 + tested) * whole(resamples, "resamples", 19)))
    ends = {name: _interval(x, again["estimate"][name][:resamples], level) for name, x in solution.params.items()}
    p_values = {"fit": _p_value(_scaled(test), again["statistic"][:resamples])}
    if tested:
        p_values["hawkes"] = _p_value(solution.likelihood_ratio, again["likelihood_ratio"][resamples:])
    found["p_value"] = found.get("p_value", {}) | {"fit": test.p_value}
    found["null"] = found.get("null", {}) | {"fit": contains_truth(model, solution.model, tuple(solution.params))}
    own = {"estimate": solution.params, "truth": found["truth"], "null": found["null"], "p_value": p_values}
    own |= {side: {name: pair[at] for name, pair in ends.items()} for at, side in enumerate(("lower", "upper"))}
    return found | {"outcome": events.outcome, "bootstrap": own}


def _resampled(
    key: Array,
    model: Model,
    like: Any,
    form: Model,
    fixed: Any,
    options: Mapping[str, Any],
    capacity: Any,
    change: Any = None,
) -> dict[str, Any]:
    """One simulation of `model` in the windows of `like`, and its fit."""
    if np.ndim(like.start):
        keys = jax.random.split(key, len(like.start))
        data, outcome = jax.vmap(lambda key, one: _simulated(key, model, one, capacity))(keys, like)
    else:
        data, outcome = _simulated(key, model, like, capacity)
    solution = solved(data, form, Options(fixed, **options), change)
    found = {"estimate": solution.params, "outcome": jnp.max(outcome), "status": solution.status}
    found["identified"] = solution.identified
    found["likelihood_ratio"] = solution.likelihood_ratio
    return found | ({"statistic": _scaled(rescale(solution.model, data))} if isinstance(data, Events) else {})


def _scaled(test: Rescaled) -> Array:
    """Simulations differ in their number of events, and the statistic falls as its root."""
    return test.statistic * test.count**0.5


def _simulated(key: Array, model: Model, like: Any, capacity: Any) -> tuple[Any, Array]:
    if isinstance(like, Counts) and model.count_likelihood == "renewal":
        return simulate_counts(key, model, like), Outcome.COMPLETE
    events = simulate(key, model, like.end, start=like.start, history=getattr(like, "history", None), capacity=capacity)
    if isinstance(like, Events):
        return events, events.outcome
    return like._replace(values=Counts.from_events(events, like.edges).values + 0 * like.values), events.outcome


def _as_fitted(fit: Fit) -> tuple[dict[str, Any], dict[str, Any]]:
    """The `fixed` of the fit, and its other keywords."""
    if not fit.converged or not fit.free:
        raise InputError("The fit did not converge or has no free parameter, so there is nothing to bootstrap.")
    if fit.method == "spread" or (fit.method == "filter" and fit.details["overdispersion"]):
        raise InputError('This fit is no model that can be simulated. Fit the counts with method="renewal".')
    if fit.details.get("priors") and fit.maximum is None:
        raise InputError("A saved or penalised fit does not hold its priors. Fit the data again, without a penalty.")
    if isinstance(fit.model.pattern, patterns.Smoothed):
        raise InputError("The bootstrap would not smooth the background again. Use a pattern of districts, or none.")
    keywords: dict[str, Any] = {"priors": fit.maximum.objective.priors if fit.maximum else {}}
    keywords |= {"integral": fit.details["integral"]} if fit.method == "events" else {"method": fit.method}
    keywords |= {"overdispersion": False} if fit.method == "filter" else {}
    keywords |= {"errors": fit.details["errors"]} if "errors" in fit.details else {}
    held = {*fit.free, *held_entries(fit.model)}
    return {name: value for name, value in fit.params.items() if name not in held}, keywords


def _capacity(models: tuple[Model, ...], like: Any) -> int:
    """A simulation that fills it ends early, and is fitted over its shorter window."""
    cases = np.max(like.count) if isinstance(like, Events) else like.total
    start, span = float(np.min(like.start)), float(np.max(like.end - like.start))
    likely = max(size_of(model, start, start + span).most for model in models)
    return 1 << int(np.clip(likely, 1.5 * cases + 64, 4 * cases + 256)).bit_length()


def _interval(estimate: Array, draws: Array, level: float) -> Array:
    below = jnp.clip(jnp.mean(draws < estimate), 0.5 / len(draws), 1 - 0.5 / len(draws))
    shares = ndtr(2 * ndtri(below) + ndtri((1 + level) / 2) * np.array([-1, 1]))
    return jnp.nanquantile(draws, jnp.clip(((len(draws) + 1) * shares - 1) / (len(draws) - 1), 0, 1))


def _p_value(observed: Array, draws: Array) -> Array:
    """A replicate that gave no number counts against rejection."""
    return (1 + jnp.sum(~(draws < observed))) / (1 + len(draws))


def _warnings(fit: Fit, done: Study) -> list[str]:
    found = ["The fit is not identified, and then a bootstrap is no better than its intervals."] * bool(
        fit.unidentified
    )
    if fit.maximum is not None and any(map(callable, fit.maximum.objective.priors.values())):
        found.append(
            "A prior that is no (median, standard deviation) pair holds the refits together, so the bootstrap's "
            "intervals are too narrow where the data say little. Take intervals from recjax.sample."
        )
    if trouble := {name: count for name, count in done.counts.items() if count and name != "ok"}:
        listed = ", ".join(f"{count:,} {name}" for name, count in trouble.items())
        many = sum(trouble.values()) > _TROUBLED * len(done.index)
        found += [f"Of {len(done.index):,} simulations: {listed}. They all count, so the result is rough."] * many
    return found
