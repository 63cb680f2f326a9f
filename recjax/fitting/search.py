"""The one search: a multistart over an objective's stages, with the null of the test against Hawkes."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from recjax.codegen.threads import in_threads
from recjax.core import Array, select, whole
from recjax.core.compiling import array_module, in_turn, when
from recjax.errors import InputError
from recjax.fitting import linalg, optimiser
from recjax.fitting.hessians import Point
from recjax.fitting.objective import NEWTON_ITERATIONS, OPTAX_ITERATIONS, Objective, Origin, Stage, dot
from recjax.fitting.optimiser import Search, Status
from recjax.fitting.priors import entries_named
from recjax.fitting.starts import nests_hawkes
from recjax.model import Unconstrained

_DOUBTFUL = 1.35  # the gain over Hawkes that is significant at 10%


class Estimate(NamedTuple):
    """What a search ends with, on the unconstrained scale.

    Attributes:
        inflation: For each entry, by how much a sandwich estimate raised its variance.
        null_log_likelihood, null_status: At the maximum with alpha held at 0; NaN and CONVERGED if none was sought.
        null_x: That maximum, in the coordinates of the search.
        most_gain: Over that maximum, which the test may count. See `Objective.tests_with_priors`.
    """

    x: Array
    covariance: Array
    inflation: Array
    log_density: Array
    log_likelihood: Array
    status: Array
    iterations: Array
    null_log_likelihood: Array = np.nan
    null_status: Array = Status.CONVERGED
    null_x: Array = None
    most_gain: Array = np.inf


class _Progress(NamedTuple):
    best: Search
    null: Search  # the best with alpha held at 0, without its derivatives
    previous: Point  # where the last stage ended, likewise
    iterations: Array


def iteration_limit(max_iterations: int | None, optimizer: Any) -> int:
    """The iterations allowed from each start."""
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(f"optimizer must be an optax optimiser, such as optax.lbfgs(), or None; got {optimizer!r}.")
    if max_iterations is None:
        return NEWTON_ITERATIONS if optimizer is None else OPTAX_ITERATIONS
    return whole(max_iterations, "max_iterations")


def search(
    objective: Objective, limit: Array, optimizer: Any = None, test: bool = True, guess: Array = None
) -> Estimate:
    """The highest maximum over the stages. It is traced whole, or on the host steers compiled pieces.

    Args:
        test: Whether the null stage is wanted, if the plan has none of its own.
        guess: At the Hessian near the first start.
    """
    objective = objective.ready()
    xp, size = array_module(objective), len(objective.basis)
    if not size:
        x = xp.zeros(0)
        value = objective.values(x[None])[0]
        status = xp.where(xp.isfinite(value), Status.CONVERGED, Status.NOT_FINITE)
        return Estimate(x, xp.zeros((0, 0)), x, value, (value - objective.prior_at(x)) / objective.power, status, 0)
    if bounded := any(map(callable, objective.priors.values())):  # such a prior may rule out a start
        objective = objective._replace(starts=objective.allowed(objective.starts))
    stages, alpha = objective.stages(), entries_named(objective.mapping, "alpha")
    alpha = np.pad(alpha, (0, size - len(alpha)))
    if projects := test and nests_hawkes(objective.mapping) and not any(stage.null for stage in stages):
        nulls = [Stage(stages[0].start, null=True, origin=Origin.PROJECTION)]
        nulls += [Stage(start, null=True) for start in objective.null_starts()]
        stages += [*nulls, Stage(stages[0].start, origin=Origin.PREVIOUS)]

    def likelihood(found: Search) -> Array:
        value = (found.point.value - objective.prior_at(found.point.x)) / objective.power
        return xp.where(found.point.value > -np.inf, value, -np.inf)

    def run(so_far: _Progress, row: tuple[Array, ...]) -> _Progress:
        (best, null, previous, iterations), (x, promise, held, origin, number) = so_far, row
        settled = (best.status == Status.CONVERGED) & xp.asarray(objective.settled(best.point))
        wanted = (promise > best.point.value) | ~settled
        previous = null.point if projects else previous
        x = xp.where(origin == Origin.PREVIOUS, previous.x, x)
        start = objective.unvisited(x)
        if guess is not None:
            start = start._replace(hessian=(number == 0) * guess)
        if projects:
            wanted = xp.where(held, likelihood(best) > likelihood(null) + _DOUBTFUL / objective.power, wanted)
            wanted = xp.where(origin == Origin.PREVIOUS, null.point.value > best.point.value + 1e-3, wanted)
            start = when(xp, origin == Origin.PROJECTION, lambda _: _projected(objective, best.point, alpha), start)
        start = start._replace(x=(objective.allowed(start.x[None])[0] if bounded else start.x) * ~(held & alpha))
        if xp is np and not wanted:
            return so_far._replace(previous=_bare(start))
        found = optimiser.optimise(objective, start, ~(held & alpha), xp.where(wanted, limit, 0), best, optimizer)
        best = select(~held & _beats(found, best), found, best)
        null = select(held & _beats(found, null), found._replace(point=_bare(found.point)), null)
        return _Progress(best, null, _bare(found.point), iterations + found.iterations)

    nothing = Search(objective.unvisited(stages[0].start), xp.array(Status.NOT_FINITE, int), xp.zeros((), int))
    first = _Progress(nothing, nothing._replace(point=_bare(nothing.point)), _bare(nothing.point), nothing.iterations)
    columns = (*map(xp.array, zip(*stages, strict=True)), np.arange(len(stages)))
    every_stage = partial(in_turn, xp, run, first, columns)
    crowd = objective.crowd() if xp is not np else None
    best, null, _, iterations = every_stage() if crowd is None else in_threads(every_stage, crowd=crowd)
    with np.errstate(all="ignore"):
        value, null_value = likelihood(best)[()], likelihood(null)[()]
        found = Estimate(*objective.estimate(best.point), best.point.value, value, best.status, iterations)
    tested = any(stage.null for stage in stages)
    most = (best.point.value - null.point.value) / objective.power if objective.tests_with_priors else np.inf
    return Estimate(*found[:7], null_value, null.status, null.point.x, most) if tested else found


def likelihood_ratio(mapping: Unconstrained, found: Estimate) -> Array:
    """The statistic against Hawkes, shrunk by as much as a sandwich raised the variance of alpha; or NaN."""
    xp, gain = array_module(found), found.log_likelihood - found.null_log_likelihood
    inflation = xp.max(found.inflation[np.flatnonzero(entries_named(mapping, "alpha"))], initial=1e-30)
    return xp.where(gain < np.inf, xp.maximum(2 * xp.minimum(gain, found.most_gain) / inflation, 0.0), np.nan)


def _beats(found: Search, best: Search) -> Array:
    """A search that converged is preferred to one that did not, unless that one got clearly higher."""
    margin = 1e-6 * ((found.status != Status.CONVERGED) * 1.0 - (best.status != Status.CONVERGED))
    return found.point.value > best.point.value + margin


def _projected(objective: Objective, point: Point, alpha: np.ndarray) -> Point:
    """The mode of the normal approximation at `point`, given alpha = 0."""
    covariance = objective.covariance(point.hessian, optimiser.LEAST_CURVATURE)
    along = linalg.solve(covariance[np.ix_(alpha, alpha)], covariance[alpha]).T
    x = objective.null_start((point.x - dot(along, point.x[alpha])) * ~alpha)
    return objective.unvisited(x)._replace(hessian=point.hessian)


def _bare(point: Point) -> Point:
    return Point(point.x, point.value, None, None)
