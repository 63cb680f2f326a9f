"""The filter: each period's reports are predicted from the earlier ones, scored, and then used.

It is a dynamic generalised linear model (West, Harrison and Migon 1985). Each group has a few unseen numbers, normal
given the common drift and independent between groups, so the cost grows only in proportion to the groups.
Their vectors and matrices are lists and dicts of arrays, because XLA differentiates stacked ones ten times as slowly.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from recjax.core import Array, fast_exp, fast_log, modes
from recjax.core.compiling import quickly_compiled
from recjax.data import Counts
from recjax.engine.renewal.equations import TINY, Period, Pool, System, amplified, limited
from recjax.engine.renewal.law import STRAY_NOISE, ReportLaw
from recjax.model import Model
from recjax.model.variation import term

POOL, DRIFT, SLOW, MU = range(4)  # the unseen numbers: logs of factors on the pool, on transmission twice, and on mu
_START = 0.5  # the squared relative uncertainty of the cases up to a group's first report
_VAGUEST = 4.0  # that of the pool, however long the reports have been silent
_FISHER_STEPS = 2
_ROBUST = 25.0  # the squared standardised error at which a report has half its weight on the common drift


class Normal(NamedTuple):
    """The uncertainty of each group's unseen numbers.

    Attributes:
        given: Their covariances given the common drift, by pairs (i, j) with i ≤ j.
        loading: How their means move with it.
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
        numbers = range(len(self.loading))
        return jnp.stack([jnp.stack([self.at(i, j) for j in numbers], axis=-1) for i in numbers], axis=-2)


class Belief(NamedTuple):
    """The state before a period. The pool's own factor has been applied to it, so `mean[POOL]` is 0."""

    pool: Pool
    mean: list[Array]
    common: Array
    spread: Normal


class Transition(NamedTuple):
    """The next pool's factor in terms of the `old` one and the `new` cases; and what is kept of the three drifts."""

    old: Array
    new: Array
    drift: Array
    slow: Array
    common: Array


class Step(NamedTuple):
    """What the filter did in a period.

    Attributes:
        score: The log chance of all its reports together.
        law: That of each report by itself, given the earlier periods.
        imported: The share of its expectation that stems from the background.
        cases, log_reproduction: Given the period's own reports too.
        seen: The uncertainty then, with the log of the true cases as one more number.
        shift: How far the reports moved the means of the numbers, and last that of the common drift.
        transition: The linear map from `seen` to the next belief.
        belief: The next one.
    """

    score: Array
    law: ReportLaw
    imported: Array
    cases: Array
    log_reproduction: Array
    seen: Normal
    shift: list[Array]
    transition: Transition
    belief: Belief


class Predicted(NamedTuple):
    """The part of a `Step` that a fit and its residuals need."""

    score: Array
    law: ReportLaw
    imported: Array
    cases: Array

    @classmethod
    def of(cls, step: Step) -> Predicted:
        """Of one period or many."""
        return cls(step.score, step.law, step.imported, step.cases)


def system_for(model: Model, counts: Counts) -> System:
    """The model, laid out for these counts."""
    groups = counts.values.size // len(counts.values)
    return System.of(model, jnp.median(jnp.diff(counts.edges)), groups, counts.population)


def first_reports(counts: Counts) -> tuple[Array, Array]:
    """Each group's first reported period and its count. The model is conditional on those."""
    values = jnp.reshape(counts.values, (len(counts.values), -1))
    first = jnp.argmax(~jnp.isnan(values), axis=0)
    return first, jnp.nan_to_num(values[first, jnp.arange(len(first))])


def init(system: System, cases: Array) -> Belief:
    """The state before the first period, after a steady run of `cases`."""
    part = system.model.transmission
    sizes = [np.sqrt(_START) * (part is not None), term(part, "drift"), term(part, "slow_drift")]
    sizes += [] if term(part, "mu_spread", None) is None else [term(part, "mu_spread")]
    zeros = [0 * cases] * len(sizes)
    given = {(i, j): 0 * cases + (i == j) * sizes[i] ** 2 for i, j in _pairs(len(sizes))}
    spread = Normal(given, zeros, jnp.asarray(term(part, "common_drift") ** 2, float))
    return Belief(system.steady(cases), zeros, jnp.zeros(()), spread)


def step(system: System, belief: Belief, period: Period, count: Array, pinned: Array) -> Step:
    """One period. `count` is NaN where unreported; a group that is `pinned` has that many cases, and no score."""
    used, spread, size = ~jnp.isnan(count) & ~pinned, belief.spread, len(belief.mean)
    count, numbers, factors, once = jnp.nan_to_num(count), range(size), (DRIFT, SLOW), system.once
    with_common = 1 + sum(spread.loading[i] for i in factors)
    half = (sum(spread.at(i, j) for i in factors for j in factors) + with_common**2 * spread.common) / 2
    drift = belief.common + sum(belief.mean[i] for i in factors)
    ahead = once(system.outlook(belief.pool, period, drift + half, belief.mean[MU] if size > MU else 0.0))
    slopes = [ahead.of_pool, ahead.of_factor, ahead.of_factor, ahead.of_background]
    with_mean = once([sum(spread.at(i, j) * slopes[j] for j in numbers) for i in numbers])
    by_common = ahead.of_factor + sum(slopes[i] * spread.loading[i] for i in numbers)
    doubt = once(sum(slopes[i] * with_mean[i] for i in numbers) + 1e-12)

    def law_at(move: Array, doubt: Array) -> ReportLaw:
        mean = period.weight * ahead.mean * (1.0 if move is None else fast_exp(limited(by_common * move)))
        noise, stray = sum(system.noise(ahead, mean)) + doubt, term(system.model.reporting, "stray") + 0 * mean
        return ReportLaw(once(mean), once(noise), stray)

    move, left, score, law = jnp.zeros(()), spread.common, jnp.zeros(()), law_at(None, doubt)
    if term(system.model.transmission, "common_drift", None) is not None:
        move, left, score = _common_update(lambda move: law_at(move, doubt), count, used * by_common, spread.common)
        law = law_at(move, doubt)
    chances, is_stray = once(law.scored(count))
    inherited, error = system.noise(ahead, law.expected)[0], once(count / law.expected - 1)
    weight = once(used * ((1 - is_stray) / law.noise + is_stray / (law.noise + STRAY_NOISE)))
    # The conjugate gamma update of the factor on the mean, and of that on the true cases.
    gain, case_gain = doubt * weight, (doubt + inherited) * weight
    factor, case_factor = once((1 + gain * error + TINY, 1 + case_gain * error + TINY))
    learnt, along = once((gain * (1 + error) / factor, [covariance / doubt for covariance in with_mean]))
    # Transmission is lognormal. The pool and the background keep their means, so they are updated linearly.
    in_logs = fast_log(factor) + learnt * doubt / 2
    own = [along[i] * in_logs if i in factors else -fast_log(amplified(along[i] * (1 - factor))[0]) for i in numbers]
    shift = once([spread.loading[i] * move + own[i] for i in numbers])
    unknown = jnp.where(pinned, 0.0, (1 - case_gain) / case_factor)
    given = {(i, j): spread.at(i, j) - learnt * with_mean[i] * along[j] for i, j in _pairs(size)}
    given |= {(i, size): unknown * with_mean[i] for i in numbers}
    given[size, size] = unknown * (doubt + inherited) + pinned * _START * (system.model.transmission is not None)
    loading = [spread.loading[i] - gain * along[i] * by_common for i in numbers]
    seen = Normal(once(given), once([*loading, ~pinned * (1 - case_gain) * by_common]), left)
    cases = once(jnp.where(pinned, count, law.expected * case_factor) / period.weight)
    pool, mean = belief.pool.scaled(fast_exp(limited(shift[POOL]))), [belief.mean[i] + shift[i] for i in numbers]
    following, transition = _handed_on(system, Belief(pool, mean, belief.common + move, seen), period, cases)
    return Step(
        score=score + jnp.where(used, chances, 0.0).sum(),
        law=law_at(None, doubt + by_common**2 * spread.common),
        imported=ahead.of_background,
        cases=cases,
        log_reproduction=ahead.log_reproduction - half + move + sum(shift[i] for i in factors),
        seen=seen,
        shift=[*shift, move + 0 * count],
        transition=transition,
        belief=following,
    )


def run(
    model: Model, counts: Counts, pick: Callable[[Step], Any] = lambda step: step, system: System | None = None
) -> Any:
    """What `pick` takes from each period's `Step`, on a first axis."""
    system, (first, level) = system or system_for(model, counts), first_reports(counts)
    periods, pinned = system.periods(jnp.asarray(counts.edges)), jnp.arange(len(counts.values))[:, None] <= first
    values = jnp.where(pinned, level, jnp.reshape(counts.values, pinned.shape))

    @partial(jax.checkpoint, prevent_cse=False)
    def advance(belief: Belief, row: tuple[Period, Array, Array]) -> tuple[Belief, Any]:
        done = step(system, belief, *row)
        return done.belief, pick(done)

    return modes.scan(advance, init(system, level / periods.width[0]), (periods, values, pinned))[1]


@quickly_compiled
def track(model: Model, counts: Counts) -> tuple[System, Step]:
    """Every step. Checks, forecasts and R all call this, so that the filter is compiled once for them."""
    system = system_for(model, counts)
    return system, run(model, counts, system=system)


def _common_update(
    law_at: Callable[[Array], ReportLaw], count: Array, slopes: Array, variance: Array
) -> tuple[Array, ...]:
    """Fisher scoring for the common drift: its move, its variance afterwards, and Laplace's term of the score."""
    move = jnp.zeros(())
    for _ in range(_FISHER_STEPS):
        law = law_at(move)
        error = count / law.expected - 1
        weight = 1 / (law.noise + error**2 / _ROBUST)
        information = jnp.sum(weight * slopes**2)
        pull = jnp.sum(weight * slopes * error) - move / (variance + 1e-12)
        move += jnp.tanh(pull * variance / (1 + variance * information))
    shrink = 1 + variance * information
    return move, variance / shrink, -(move**2 / (variance + 1e-12) + jnp.log(shrink)) / 2


def _handed_on(system: System, seen: Belief, period: Period, cases: Array) -> tuple[Belief, Transition]:
    """The belief before the next period, and the linear map that leads to it."""
    spread, size = seen.spread, len(seen.mean)
    pool, new = system.after(seen.pool, period, cases)
    (kept, added), (slow_kept, slow_added), (common_kept, common_added) = system.fading(period)
    old, new = 1 - new, new * (1 - getattr(system.model.productivity, "alpha", 0.0))
    calm = lax.rsqrt(1 + (old**2 * spread.at(POOL, POOL) + new**2 * spread.at(size, size)) / _VAGUEST)
    transition = Transition(system.once(calm * old), system.once(calm * new), kept, slow_kept, common_kept)
    rows = [{POOL: transition.old, size: transition.new}, {DRIFT: kept}, {SLOW: slow_kept}, {MU: 1.0}][:size]
    loading = [sum(weight * spread.loading[i] for i, weight in row.items()) for row in rows]
    variance = common_kept**2 * spread.common + common_added
    explained = common_kept * spread.common / (variance + 1e-12)
    lost = spread.common * (1 - common_kept * explained)  # of the past common drift, which the next does not show
    given = {
        (i, j): sum(a * b * spread.at(k, m) for k, a in rows[i].items() for m, b in rows[j].items())
        + loading[i] * loading[j] * lost
        for i, j in _pairs(size)
    }
    given[DRIFT, DRIFT] += added
    given[SLOW, SLOW] += slow_added
    mean = [0 * cases, kept * seen.mean[DRIFT], slow_kept * seen.mean[SLOW], *seen.mean[MU:]]
    following = Normal(given, [each * explained for each in loading], variance)
    return Belief(pool, mean, common_kept * seen.common, following), transition


def _pairs(size: int) -> Iterable[tuple[int, int]]:
    return itertools.combinations_with_replacement(range(size), 2)
