"""The observation model of each further stream. docs/streams.md has the equations.

A stream may lead the first by up to a period. So its report is observed once the state has advanced, and sees the next
period's expected infections as well as those so far.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from recjax.core import Array, fast_exp, fast_log
from recjax.engine.renewal import latent
from recjax.engine.renewal.equations import TINY, Period, Pool, System, limited
from recjax.engine.renewal.latent import DRIFT, MU, POOL, RATIO, SLOW, Belief, Covariance
from recjax.engine.renewal.observation import ROBUST, ReportLaw, late_noise
from recjax.model.variation import term

_SHARPNESS = 8.0  # of the floor that keeps a lead below one period


class Reports(NamedTuple):
    """The further streams in a period, each array of shape (streams, groups); or in many, on a first axis.

    `share` and `blur` are as in `Period`. `age`, by group, is the number of periods since the first report.
    """

    values: Array
    share: Array
    blur: Array
    age: Array


class Observed(NamedTuple):
    """What those reports did: the covariance `before` them, and the `shift` in each mean and last the common drift."""

    laws: list[ReportLaw]
    before: Covariance
    shift: list[Array]


def delay_weights(system: System) -> Array:
    """Shape (streams, lags + 1): the weight of each period's infections, from the oldest to the next period's.

    The delay plus one period is lognormal. An infection falls evenly within its period, so the weights are second
    differences of the expected excess of that time over each whole number of periods.
    """
    part: Any = system.model.reporting
    mean = jax.nn.softplus(_SHARPNESS * (1 + part.stream_delay / system.typical))[:, None] / _SHARPNESS + 1e-9
    spread, steps = jnp.asarray(part.stream_spread)[:, None], np.arange(1, len(system.later) + 1)
    upper = jnp.log(mean / steps) / spread + spread / 2
    excess = jnp.hstack([mean, mean * ndtr(upper) - steps * ndtr(upper - spread)])
    beyond = jnp.pad(-jnp.diff(excess, axis=1), [(0, 0), (1, 0)], constant_values=1.0)
    return jnp.maximum(-jnp.diff(beyond, axis=1, append=0.0), 0.0)[:, ::-1]


def ratios(system: System) -> Array:
    """Shape (streams, groups): the usual report for each of the first stream."""
    part: Any = system.model.reporting
    return jnp.asarray(part.stream_ratio)[:, None] * term(part, "stream_scales", 1.0) * jnp.ones(len(system.sizes))


def delayed(weights: Array, pool: Pool, coming: Array) -> Array:
    """The infections that streams of these `weights` see, if the next period expects those `coming`."""
    return jnp.matmul(weights[..., :-1], pool.history, precision="highest") + weights[..., -1:] * coming + TINY


def own_noise(system: System, infections: Array, report: Array, stream: Any) -> Array:
    """The squared relative noise of a report about its expectation."""
    part: Any = system.model.reporting
    return 1 / report + part.stream_clustering[stream] / infections + part.stream_error[stream] ** 2


def observe(
    system: System, weights: Array, belief: Belief, period: Period, following: Period, reports: Reports
) -> tuple[Belief, Array, Observed]:
    """The state before the `following` period given the `reports` too, and their log-probability."""
    before, laws, total, shifts = belief.covariance, [], 0.0, []
    for stream in range(len(weights)):
        belief, log_probability, law, shift = _one(system, weights[stream], belief, period, following, reports, stream)
        total += log_probability
        laws.append(law)
        shifts.append(shift)
    return belief, total, Observed(laws, before, [sum(each) for each in zip(*shifts, strict=True)])


def _one(
    system: System, weights: Array, belief: Belief, period: Period, following: Period, reports: Reports, stream: int
) -> tuple[Belief, Array, ReportLaw, list[Array]]:
    part, once, prior, own = system.model.reporting, system.once, belief.covariance, RATIO + stream
    pool, variables, count = belief.pool, range(len(belief.mean)), reports.values[stream]
    outlook = latent.predict(system, belief, following).outlook
    infections = once(delayed(weights, pool, outlook.mean / following.width))
    lead = weights[-1] * outlook.mean / following.width / infections
    before_start = np.arange(len(weights) - 1)[::-1, None] >= reports.age
    linked, guessed = (
        jnp.sum(weights[:-1, None] * each * pool.history, axis=0) / infections for each in (pool.linked, before_start)
    )
    factor = lead * outlook.of_factor
    jacobian = {POOL: lead * outlook.of_pool + linked, DRIFT: factor, SLOW: factor, MU: lead * outlook.of_background}
    jacobian = once(jacobian) | {own: 1.0}
    with_state = once([sum(prior.at(i, j) * slope for j, slope in jacobian.items()) for i in variables])
    variance = once(sum(slope * with_state[i] for i, slope in jacobian.items()) + 1e-12)
    loading = once(factor + sum(slope * prior.loading[i] for i, slope in jacobian.items()))
    level = fast_exp(limited(belief.mean[own] + with_state[own] - prior.at(own, own) / 2))
    whole, share = period.width * ratios(system)[stream] * level * infections, reports.share[stream]
    noise = own_noise(system, infections, whole, stream) + late_noise(whole, share, reports.blur[stream])
    tail, zero = term(part, "stray_tail", None), 0 * whole
    outliers = term(part, "stray") + zero, None if tail is None else tail + zero
    law = ReportLaw(once(whole * share), once(noise + variance + guessed**2), *outliers)

    used, count = ~jnp.isnan(count), jnp.nan_to_num(count)
    step = period.width * term(part, "stream_step", np.zeros(stream + 1))[stream] ** 2
    common = _in_common(law, loading, used, count, prior.common, step)
    given = law._replace(expected=once(law.expected * fast_exp(limited(loading * common.drift + common.ratio))))
    each, (usual, outlier) = once(given.log_probability(count))
    gain = once(used * variance * (usual / law.noise + (tail is None) * outlier / (law.noise + 1)))
    innovation = count / given.expected - 1
    change = once(1 + gain * innovation + TINY)
    learnt, along = once((gain * (1 + innovation) / change, [one / variance for one in with_state]))
    shift = once(
        [
            along[i] * (fast_log(change) + (i not in (POOL, MU)) * learnt * variance / 2)
            + prior.loading[i] * common.drift
            + (i == own) * common.ratio
            for i in variables
        ]
    )
    on_step = once([(i == own) - gain * along[i] for i in variables])
    covariances = {
        (i, j): value - learnt * with_state[i] * along[j] + on_step[i] * on_step[j] * common.left
        for (i, j), value in prior.given.items()
    }
    # An outlier may be the first report at a new level, as when more hospitals join.
    covariances[own, own] += (count > 0) * outlier * jnp.tanh(fast_log((count + 1) / (given.expected + 1)) ** 2) / 4
    loadings = [prior.loading[i] - gain * along[i] * loading + on_step[i] * common.slope for i in variables]
    found = belief._replace(
        pool=pool.scaled(fast_exp(limited(shift[POOL]))),
        mean=[belief.mean[i] + (i != POOL) * shift[i] for i in variables],
        common=belief.common + common.drift,
        covariance=Covariance(once(covariances), once(loadings), common.variance),
    )
    alone = law._replace(noise=law.noise + loading**2 * prior.common + step)
    return found, common.laplace + jnp.where(used, each, 0.0).sum(), alone, [*shift, common.drift + zero]


class _Common(NamedTuple):
    """The posterior of what all groups share.

    Attributes:
        drift, variance: The move of the common drift, and its variance afterwards.
        ratio, slope, left: The step in the log ratio: its mean, and its regression on and variance given that drift.
        laplace: The term of Laplace's method in the log-probability.
    """

    drift: Array
    variance: Array
    ratio: Array
    slope: Array
    left: Array
    laplace: Array


def _in_common(law: ReportLaw, loading: Array, used: Array, count: Array, variance: Array, step: Array) -> _Common:
    """Two steps of Fisher scoring, the first on the scale of logs. `variance` and `step` are the prior variances."""
    drift = ratio = jnp.zeros(())
    for first in (True, False):
        moved = loading * drift + ratio
        expected = law.expected * fast_exp(limited(moved))
        error = fast_log((count + 1) / (expected + 1)) if first else count / expected - 1
        weight = used / (law.noise + error**2 / ROBUST)
        both, shrink = jnp.sum(weight * loading), 1 + step * jnp.sum(weight)
        left, on_ratio = step / shrink, jnp.sum(weight * (error + moved))
        narrowing = 1 + variance * (jnp.sum(weight * loading**2) - left * both**2)
        drift = variance / narrowing * (jnp.sum(weight * loading * (error + moved)) - left * both * on_ratio)
        ratio = left * (on_ratio - both * drift)
    laplace = -(drift**2 / (variance + 1e-12) + ratio**2 / (step + 1e-12) + jnp.log(shrink * narrowing)) / 2
    return _Common(drift, variance / narrowing, ratio, -left * both, left, laplace)
