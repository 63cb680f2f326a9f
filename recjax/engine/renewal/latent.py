"""The latent state of the renewal model: the prediction of a period's infections, and the update from evidence on them.

Nothing here knows of reports. Each group has a few latent variables, normal given the common drift and independent
between groups, so the cost grows only in proportion to the groups. Their vectors and matrices are lists and dicts of
arrays, because XLA differentiates stacked ones ten times as slowly.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from recjax.core import Array, fast_exp, fast_log
from recjax.engine.renewal.equations import JUMP, TINY, Lasting, Outlook, Period, Pool, System, amplified, limited
from recjax.model.variation import stream_count, term

POOL, DRIFT, SLOW, MU = range(4)  # the latent variables: logs of factors on the pool, on transmission twice, and on mu
RATIO = 4  # and from here on, on the ratio of each further stream to the first
_START = 0.5  # the squared relative uncertainty of the infections up to a group's first report
_VAGUEST = 4.0  # that of the pool, however long the reports have been silent


class Covariance(NamedTuple):
    """Of each group's latent variables.

    Attributes:
        given: Their covariances given the common drift, by pairs (i, j) with i ≤ j.
        loading: Their regression on it.
        common: The variance of the common drift.
    """

    given: dict[tuple[int, int], Array]
    loading: list[Array]
    common: Array

    def at(self, i: int, j: int) -> Array:
        """One covariance."""
        return self.given[min(i, j), max(i, j)]

    def matrix(self) -> Array:
        """All of them, on two new last axes."""
        variables = range(len(self.loading))
        return jnp.stack([jnp.stack([self.at(i, j) for j in variables], axis=-1) for i in variables], axis=-2)


class Belief(NamedTuple):
    """The distribution of the latent state. Before a period the pool has taken up its factor, so `mean[POOL]` is 0.

    `surprise` is that of the latest `Evidence`.
    """

    pool: Pool
    mean: list[Array]
    common: Array
    covariance: Covariance
    surprise: Array | None = None
    lasting: Lasting | None = None


class Prediction(NamedTuple):
    """A period's infections given the earlier periods. The log of their expectation is linear in the latent variables.

    Attributes:
        variance, with_state: Of that log, and its covariance with each variable; both given the common drift.
        loading: Its regression on the common drift.
        log_reproduction: The mean of log R.
        about: The move of the common drift about which it is linearised, unless that is the prior's mean.
    """

    outlook: Outlook
    variance: Array
    with_state: list[Array]
    loading: Array
    log_reproduction: Array
    about: Array | None = None

    def infections(self, move: Array | None) -> Array:
        """Their expectation, if the common drift is higher by `move`."""
        if move is None:
            return self.outlook.mean
        return self.outlook.mean * fast_exp(limited(self.loading * (move if self.about is None else move - self.about)))


class Evidence(NamedTuple):
    """What an observation model says of a period's infections.

    Attributes:
        move, common: The change in the mean of the common drift, and its variance afterwards.
        innovation, precision: The relative error of the prediction after that move, and the weight that it deserves.
        inherited: The squared relative noise of the infections about their expectation.
        jump: If the model has jumps: the probability of one, and the squared relative noise of the report without.
        surprise: If outliers say nothing of the infections: the probability of one, times the log of the report over
            its prediction.
    """

    move: Array
    common: Array
    innovation: Array
    precision: Array
    inherited: Array
    jump: tuple[Array, Array] | None = None
    surprise: Array | None = None


class Update(NamedTuple):
    """The state given a period's evidence. Its covariance has the log of the infections as one more variable.

    `shift` is how far the means of the variables have moved, and last that of the common drift. `jumped` is the
    mean and the variance of the period's jump.
    """

    belief: Belief
    infections: Array
    shift: list[Array]
    jumped: tuple[Array, Array] | None


class Transition(NamedTuple):
    """The next pool's factor in terms of the `old` one and the `new` infections; and the drifts' AR(1) coefficients."""

    old: Array
    new: Array
    drift: Array
    slow: Array
    common: Array
    ratios: tuple[Array, ...] = ()


def init(system: System, infections: Array) -> Belief:
    """The state before the first period, after a steady run of `infections`."""
    part = system.model.transmission
    sizes = [np.sqrt(_START) * (part is not None), term(part, "drift"), term(part, "slow_drift")]
    ratios = [term(system.model.reporting, "stream_drift")[s] for s in range(stream_count(system.model.reporting))]
    sizes += [] if term(part, "mu_spread", None) is None and not ratios else [term(part, "mu_spread"), *ratios]
    zeros = [0 * infections] * len(sizes)
    given = {(i, j): 0 * infections + (i == j) * sizes[i] ** 2 for i, j in _pairs(len(sizes))}
    slow, lasting = term(part, "common_slow_drift") ** 2, None
    covariance = Covariance(given, zeros, jnp.asarray(term(part, "common_drift") ** 2 + slow, float))
    if term(part, "common_slow_drift", None) is not None:
        share = slow / (covariance.common + 1e-12)
        lasting = Lasting(0 * share, share, slow * (1 - share))
    surprise = None if term(system.model.reporting, "stray_tail", None) is None else zeros[0]
    return Belief(system.steady(infections), zeros, jnp.zeros(()), covariance, surprise, lasting)


def predict(system: System, belief: Belief, period: Period, about: Array = None) -> Prediction:
    """Equations 3 to 5, linearised about the mean factor on transmission, as in an extended Kalman filter.

    With `about`, that is the mean given that the common drift is higher by so much.
    """
    covariance, variables, factors = belief.covariance, range(len(belief.mean)), (DRIFT, SLOW)
    with_common = 1 + sum(covariance.loading[i] for i in factors)
    drift, background = belief.common + sum(belief.mean[i] for i in factors), (*belief.mean, 0.0)[MU]
    pool, lift = belief.pool, sum(covariance.at(i, j) for i in factors for j in factors) / 2
    if about is None:
        lift += with_common**2 * covariance.common / 2
    else:
        pool, lift = pool.scaled(fast_exp(limited(covariance.loading[POOL] * about))), lift + with_common * about
        background += (*covariance.loading, 0.0)[MU] * about
    outlook = system.once(system.outlook(pool, period, drift + lift, background))
    jacobian = [outlook.of_pool, outlook.of_factor, outlook.of_factor, outlook.of_background]
    acting = variables[:RATIO]
    with_state = system.once([sum(covariance.at(i, j) * jacobian[j] for j in acting) for i in variables])
    loading = outlook.of_factor + sum(jacobian[i] * covariance.loading[i] for i in acting)
    variance = system.once(sum(jacobian[i] * with_state[i] for i in acting) + 1e-12)
    return Prediction(outlook, variance, with_state, loading, outlook.log_reproduction - lift, about)


def update(system: System, belief: Belief, ahead: Prediction, evidence: Evidence, pinned: Array, at: Array) -> Update:
    """The conjugate gamma update of the expectation and of the infections. A `pinned` group has `at` infections."""
    prior, size, once = belief.covariance, len(belief.mean), system.once
    variables, variance, (move, common, innovation, precision, inherited, jump, surprise) = (
        range(size),
        ahead.variance,
        evidence,
    )
    gain, case_gain = variance * precision, (variance + inherited) * precision
    factor, case_factor = once((1 + gain * innovation + TINY, 1 + case_gain * innovation + TINY))
    learnt, along = once((gain * (1 + innovation) / factor, [one / variance for one in ahead.with_state]))
    # Transmission is lognormal. The pool and the background keep their means, so they are updated linearly.
    in_logs = fast_log(factor) + learnt * variance / 2
    own = [
        -fast_log(amplified(along[i] * (1 - factor))[0]) if i in (POOL, MU) else along[i] * in_logs for i in variables
    ]
    unknown = jnp.where(pinned, 0.0, (1 - case_gain) / case_factor)
    given = {(i, j): prior.at(i, j) - learnt * ahead.with_state[i] * along[j] for i, j in _pairs(size)}
    given |= {(i, size): unknown * ahead.with_state[i] for i in variables}
    given[size, size] = unknown * (variance + inherited) + pinned * _START * (system.model.transmission is not None)
    jumped = None
    if jump is not None:
        elasticity = ahead.outlook.of_factor + 1e-6
        step, spread, added = once(_jump(elasticity, innovation, *jump))
        own[SLOW], jumped = own[SLOW] + step, (step, spread)
        case_factor += added + jump[0] * innovation * (variance + inherited) / (jump[1] + JUMP * elasticity**2)
        given[SLOW, SLOW] += spread
        given[SLOW, size] += ~pinned * elasticity * spread
        given[size, size] += ~pinned * elasticity**2 * spread
    lift = None
    if surprise is not None:
        lift = once(_confirmed(surprise, belief.surprise))
        case_factor *= fast_exp(lift)
        given |= {pair: given[pair] + (lift / 4) ** 2 for pair in [(POOL, POOL), (POOL, size), (size, size)]}
    shift = once([prior.loading[i] * move + own[i] for i in variables])
    loading = [prior.loading[i] - gain * along[i] * ahead.loading for i in variables]
    covariance = Covariance(once(given), once([*loading, ~pinned * (1 - case_gain) * ahead.loading]), common)
    moved = term(system.model.transmission, "common_drift", None) is not None
    infections = once(jnp.where(pinned, at, ahead.infections(move if moved else None) * case_factor))
    pool = belief.pool.scaled(fast_exp(limited(shift[POOL] if lift is None else shift[POOL] + lift)))
    mean = [belief.mean[i] + shift[i] for i in variables]
    belief = Belief(pool, mean, belief.common + move, covariance, surprise, belief.lasting)
    return Update(belief, infections, [*shift, move + 0 * infections], jumped)


def _confirmed(surprise: Array, before: Array) -> Array:
    """The part of a surprise that is a new level. Two outliers in a row on one side are seldom both outliers."""
    agreement = jnp.maximum(surprise * before, 0.0) ** 2
    return surprise * agreement / (agreement + surprise**4 / 9 + 1)


def _jump(elasticity: Array, innovation: Array, chance: Array, noise: Array) -> tuple[Array, Array, Array]:
    """The mean and variance of a jump that came with this `chance`, and the relative change in the infections.

    The two cases are collapsed into one normal law, as in the multi-process models of Harrison and Stevens (1976).
    """
    gain = JUMP * elasticity**2 / (JUMP * elasticity**2 + noise)
    size, change = fast_log(1 + gain * innovation + TINY) / elasticity, chance * gain * innovation
    variance = chance * (JUMP * (1 - gain) / (1 + gain * innovation + TINY) + (1 - chance) * size**2)
    return fast_log(1 + change + TINY) / elasticity - variance / 2, variance, change


def advance(system: System, updated: Update, period: Period) -> tuple[Belief, Transition]:
    """Equations 2, 7 and 8: the state before the next period, and the linear map that leads to it."""
    (pool, mean, common, covariance, surprise, lasting), size = updated.belief, len(updated.belief.mean)
    pool, new = system.after(pool, period, updated.infections)
    (kept, added), (slow_kept, slow_added) = system.fading(period)
    common, common_kept, common_added, lasting = system.common_after(period, common, covariance.common, lasting)
    old, new = 1 - new, new * (1 - getattr(system.model.productivity, "alpha", 0.0))
    calm = lax.rsqrt(1 + (old**2 * covariance.at(POOL, POOL) + new**2 * covariance.at(size, size)) / _VAGUEST)
    ratios = system.ratio_fading(period)
    stays = kept, slow_kept, common_kept, tuple(each for each, _ in ratios)
    transition = Transition(system.once(calm * old), system.once(calm * new), *stays)
    rows = [{POOL: transition.old, size: transition.new}, {DRIFT: kept}, {SLOW: slow_kept}, {MU: 1.0}][:size]
    rows += [{i: each} for i, each in enumerate(transition.ratios, RATIO)]
    loading = [sum(weight * covariance.loading[i] for i, weight in row.items()) for row in rows]
    variance = common_kept**2 * covariance.common + common_added
    explained = common_kept * covariance.common / (variance + 1e-12)
    lost = covariance.common * (1 - common_kept * explained)  # of the past common drift, which the next does not show
    given = {
        (i, j): sum(a * b * covariance.at(k, m) for k, a in rows[i].items() for m, b in rows[j].items())
        + loading[i] * loading[j] * lost
        for i, j in _pairs(size)
    }
    given[DRIFT, DRIFT] += added
    given[SLOW, SLOW] += slow_added
    mean = [0 * updated.infections, kept * mean[DRIFT], slow_kept * mean[SLOW], *mean[MU:]]
    for i, (each, more) in enumerate(ratios, RATIO):
        mean[i], given[i, i] = each * mean[i], given[i, i] + more
    following = Covariance(given, [each * explained for each in loading], variance)
    return Belief(pool, mean, common, following, surprise, lasting), transition


def _pairs(size: int) -> Iterable[tuple[int, int]]:
    return itertools.combinations_with_replacement(range(size), 2)
