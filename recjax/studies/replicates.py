"""The two commonest replicates: simulate, and simulate and fit."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from numpy.typing import ArrayLike

from recjax.core import Array
from recjax.fitting.posterior import solve
from recjax.fitting.starts import nests_hawkes
from recjax.model import Model, unconstrain
from recjax.simulation.paths import simulate
from recjax.simulation.sums import count_case, simulate_sums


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
) -> dict[str, Any]:
    """One simulation of `model` over [0, end], and the maximum-likelihood fit to it.

    Args:
        fitted: The model to fit, if it is not the one simulated. Its values are one of the search's starts.
        fixed: As in `recjax.fit`.
        level: Of the intervals.
        capacity: As in `recjax.simulate`.

    Returns:
        `estimate`, `stderr`, `lower` and `upper`, each by parameter; `log_likelihood`; `n_events`; `outcome`; `status`;
        and, if alpha is free, `likelihood_ratio` against Hawkes, which at alpha = 0 is χ² on one degree of freedom
        for each alpha.

    >>> import jax, recjax as rj
    >>> result = rj.study(jax.random.key(0), estimates, 4, {"model": rj.hawkes(1.0, 0.5, 2.0), "end": 500.0})
    >>> result["estimate.kappa"].shape, result.counts["unconverged"]
    ((4,), 0)
    """
    fitted = model if fitted is None else fitted
    events = simulate(key, model, end, capacity=capacity)
    solution = solve(events, fitted, fixed=fixed)
    intervals = solution.intervals(level)
    found = {
        "estimate": solution.params,
        "stderr": solution.stderr,
        "lower": {name: ends[0] for name, ends in intervals.items()},
        "upper": {name: ends[1] for name, ends in intervals.items()},
        "log_likelihood": solution.log_likelihood,
        "n_events": events.count,
        "outcome": events.outcome,
        "status": solution.status,
    }
    if nests_hawkes(unconstrain(fitted, fixed)):
        found["likelihood_ratio"] = jnp.maximum(2 * (solution.log_likelihood - solution.hawkes_log_likelihood), 0.0)
    return found
