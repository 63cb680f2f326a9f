"""The two commonest replicates: simulate, and simulate and fit."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from recjax.core import Array, as_finite
from recjax.data import Counts, Events, Outcome
from recjax.errors import InputError
from recjax.fitting.posterior import Solution, solve
from recjax.fitting.starts import nests_hawkes
from recjax.model import Model, Unconstrained, group_count
from recjax.renewal.simulation import simulate_counts
from recjax.simulation.paths import simulate
from recjax.simulation.sums import count_case, simulate_sums
from recjax.studies.truth import mean_delay, true_values, without_truth

_FIRST_COUNT = 100.0  # from which a renewal model is simulated


def totals(key: Array, model: Model, horizons: ArrayLike, max_events: int | None = None) -> dict[str, Array]:
    """One simulation from time 0, kept as `n_events` at each horizon. The arguments are as in `recjax.simulate_sums`.

    >>> import jax, recjax as rj
    >>> settings = {"model": rj.recursive(0.1, 2.0, 1.0), "horizons": [10.0, 100.0]}
    >>> rj.study(jax.random.key(0), totals, 8, settings)["n_events"].shape
    (8, 2)
    """
    n_events, outcome = simulate_sums(key, model, horizons, count_case, max_events=max_events)
    return {"n_events": n_events, "outcome": outcome}


def estimates(
    key: Array,
    model: Model,
    end: float,
    fitted: Model | None = None,
    fixed: Mapping[str, Any] | None = None,
    level: float = 0.95,
    capacity: int | None = None,
    period: float | None = None,
    options: Mapping[str, Any] | None = None,
    from_truth: bool = False,
) -> dict[str, Any]:
    """One simulation of `model` over [0, end], and the fit to it.

    Args:
        fitted: The model to fit, if it is not the one simulated. Its values are one of the search's starts.
        fixed: As in `recjax.fit`.
        level: Of the intervals.
        capacity: As in `recjax.simulate`.
        period: Fit counts in periods of this length. A model with a `Transmission` or a `Reporting` is then simulated
            by `recjax.simulate_counts`, from a first count of 100. The fit is by the model's `count_likelihood`.
        options: Other keywords of `recjax.solve`, such as `method`, `priors` or `errors`.
        from_truth: Without `fitted`, whether the true values are a start. No real analysis has that start.

    Returns:
        `estimate`, `stderr`, `lower`, `upper` and `truth`, each by parameter; `log_likelihood`; `n_events`; `outcome`;
        `status`; and `identified`. A part of another form than the true one has no `truth`, and for a kernel
        `mean_delay` is added instead. If alpha is free: the `likelihood_ratio` against Hawkes, its `p_value.hawkes`,
        and `null.hawkes`, which says whether the truth is Hawkes. A prior on alpha other than a pair may rule Hawkes
        out, so it leaves those three out.

    >>> import jax, recjax as rj
    >>> result = rj.study(jax.random.key(0), estimates, 4, {"model": rj.hawkes(1.0, 0.5, 2.0), "end": 500.0})
    >>> result["estimate.kappa"].shape, result.counts["unconverged"]
    ((4,), 0)
    """
    form = fitted or (model if from_truth else without_truth(model))
    data, outcome = observed(key, model, end, capacity, period)
    likelihood: dict[str, Any] = {} if period is None else {"method": form.count_likelihood}
    solution = solve(data, form, fixed=fixed, **{**likelihood, **(options or {})})
    found = described(solution, model, data, level) | {"outcome": outcome}
    if isinstance(((options or {}).get("priors") or {}).get("alpha", ()), list | tuple):
        return found
    return {name: value for name, value in found.items() if name not in ("likelihood_ratio", "p_value", "null")}


def observed(key: Array, model: Model, end: float, capacity: int | None, period: float | None) -> tuple[Any, Array]:
    """Simulated events or counts, and the simulation's outcome."""
    if period is None:
        return (events := simulate(key, model, end, capacity=capacity)), events.outcome
    length, span = as_finite(period, "period", 0), as_finite(end, "end", 0)
    if not 0 < length <= span:
        raise InputError(f"period must be above 0 and at most end; got {period} and {end}.")
    edges = np.minimum(length * np.arange(int(span / length + 1e-9) + 1), span)
    if model.transmission is model.reporting is None:
        return Counts.from_events(events := simulate(key, model, end, capacity=capacity), edges), events.outcome
    shape = (len(edges) - 1, *[group_count(model)] * (model.coupling is not None))
    return simulate_counts(key, model, Counts.from_bins(edges, np.full(shape, _FIRST_COUNT))), Outcome.COMPLETE


def described(solution: Solution, model: Model, data: Events | Counts, level: float) -> dict[str, Any]:
    """What `estimates` returns of a fit to data from `model`."""
    estimate, stderr, intervals = solution.params, solution.stderr, solution.intervals(level)
    mapping, truth = Unconstrained(solution.model, tuple(estimate)), true_values(model, solution.model)
    if "mean_delay" in truth:
        log, gradient = jax.value_and_grad(lambda x: jnp.log(mean_delay(mapping.to_model(x))))(solution.vector)
        spread = jnp.sqrt(gradient @ solution.vector_covariance @ gradient)
        estimate["mean_delay"], stderr["mean_delay"] = jnp.exp(log), jnp.exp(log) * spread
        reach = jax.scipy.special.ndtri((1 + level) / 2) * spread
        intervals["mean_delay"] = jnp.exp(log - reach), jnp.exp(log + reach)
    found = {
        "estimate": estimate,
        "stderr": stderr,
        "lower": {name: ends[0] for name, ends in intervals.items()},
        "upper": {name: ends[1] for name, ends in intervals.items()},
        "truth": {name: truth[name] for name in estimate if name in truth},
        "log_likelihood": solution.log_likelihood,
        "n_events": data.count if isinstance(data, Events) else jnp.nansum(data.values),
        "status": solution.status,
        "identified": solution.identified,
    }
    if nests_hawkes(mapping):
        alpha = (model.params | dict(model.productivity.implied)).get("alpha", np.nan)
        found |= {"likelihood_ratio": solution.likelihood_ratio, "p_value": {"hawkes": solution.hawkes_p_value}}
        found["null"] = {"hawkes": jnp.all(jnp.asarray(alpha) == 0)}
    return found
