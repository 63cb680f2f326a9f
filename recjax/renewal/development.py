"""How counts develop from one report to the next, learned from a reporting triangle.

A report adds cases to a period, and withdraws some, at two rates for each case in the mean of its counts before and
after. Their plain estimates are those of a chain ladder. Each rate is that of the delay, times gamma random effects of
the report's weekday, the group and recent time. Around it a report varies by chance, and by a Student noise.
Given a period's latest count, the law of its earlier ones is free of the epidemic, so no model of that is needed.

Tables "by report" have the axes (reports, delays, groups), and end with one `cycle` of reports still to come.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from recjax.core import Array
from recjax.core.compiling import in_turn

FREEDOM = 4.0  # of every Student law here: the fewest with a steady variance, since revisions have heavy tails
MEMORY = 52.0  # reports, over which an old one fades by a factor of e: a year of weeks, or seven of each weekday
_RECENT = 6.0  # likewise for the effects of recent time, which follow a change within a wave
_PRIOR_NOISE = 0.25  # the relative noise of one imagined report, which decides only until there are real ones
VARIANCE = FREEDOM / (FREEDOM - 2)  # of a Student law, over its squared scale
TINY = 1e-12


class Triangle(NamedTuple):
    """The last reports. Delays share their effects within bands of a quarter of an octave.

    Attributes:
        seen: By report: the counts, or NaN.
        steps: For each report, the period that it holds at delay 0.
        bands: Shape (bands, delays): 1 where a delay is in a band.
        exposure: By report: the mean of each count and the one before, or 0 if either is missing.
        shape: Shape (2, delays): the plain rates of additions and of withdrawals.
        changes: Shape (2, reports, bands, groups): the cases that were added and withdrawn.
        plain: Likewise: those that the plain rates expect.
    """

    seen: Array
    steps: Array
    bands: np.ndarray
    exposure: Array
    shape: Array
    changes: Array
    plain: Array


def by_report(xp: Any, table: Array, cycle: int) -> Triangle:
    """From a `table` of shape (periods, delays, groups). Reports older than three memories have faded away."""
    periods, delays = table.shape[:2]
    delay = np.arange(delays)
    made = ~xp.isnan(table).all(axis=2)
    step = np.arange(periods)[:, None] + delay
    latest = xp.max(step * made)
    reports = min(periods + delays, 3 * int(MEMORY))
    if xp is np:  # the time before the first report changes nothing, and the host can skip it
        reports = min(reports, latest + 2 - step[made].min(initial=latest))
    steps = latest + np.arange(1 - reports, cycle + 1)
    rows = steps[:, None] - delay
    seen = xp.where(((rows >= 0) & (rows < periods))[..., None], table[rows.clip(0, periods - 1), delay], np.nan)
    change = seen - xp.pad(seen[:-1, :-1], [(1, 0), (1, 0), (0, 0)], constant_values=np.nan)
    exposure = xp.fmax(seen - change / 2, 0.0)
    changes = xp.fmax(xp.stack([change, -change]), 0.0)
    fading = faded(len(steps), MEMORY)[-1]
    shape = fading @ changes.sum(axis=3) / (fading @ exposure.sum(axis=2) + TINY)
    band = np.floor(4 * np.log2(delay + TINY))
    bands = 1.0 * (np.unique(band)[:, None] == band)
    return Triangle(seen, steps, bands, exposure, shape, bands @ changes, (bands * shape[:, None, None]) @ exposure)


def faded(reports: int, memory: float, cycle: int = 1) -> np.ndarray:
    """For each report, the weights of the earlier ones that lie whole cycles back."""
    lag = np.subtract.outer(np.arange(reports), np.arange(reports))
    return np.exp(-abs(lag) / memory) * (lag > 0) * (lag % cycle == 0)


def student_weight(squares: Array, variance: Array) -> Array:
    """That of an error in the fit of a Student law, whose squared scale is `variance`."""
    return (FREEDOM + 1) / (FREEDOM + squares / variance)


def noise_of(xp: Any, errors: Array, chance: Array, size: Array, weight: Array, axes: tuple[int, ...]) -> Array:
    """The likeliest squared relative noise, if `errors` are Student with a squared scale of chance + noise × size²."""
    squares = errors**2
    size = size**2 + TINY
    prior = 1 / (1 + xp.sum(weight * size / (chance + size), axes, keepdims=True))

    def step(noise: Array, _: Any) -> Array:
        inverse = 1 / (chance + noise * size)
        trust = weight * size * (noise * inverse) ** 2
        excess = student_weight(squares * inverse, 1.0) * squares - chance
        imagined = prior * student_weight(_PRIOR_NOISE**2, noise) * _PRIOR_NOISE**2
        found = (xp.sum(trust * excess, axes, keepdims=True) + imagined) / (
            xp.sum(trust * size, axes, keepdims=True) + prior
        )
        return xp.maximum(found, noise / 10)  # a longer step overshoots

    return in_turn(xp, step, 0 * squares.sum(axes, keepdims=True) + _PRIOR_NOISE**2, (np.arange(6),))


def factors(xp: Any, triangle: Triangle, weight: Array, noise: Array, guess: Array, cycle: int) -> tuple[Array, Array]:
    """The factors on the plain rates, and the relative variance of their level in each band.

    A report's effects are learned from the others alone, and those of recent time from the earlier ones. So its
    errors are those of a prediction. `weight`, `noise` and the `guess` at the factors are from the round before.
    """
    reports = len(triangle.steps)
    lasting = faded(reports, MEMORY)
    weekly = faded(reports, MEMORY, cycle)
    recent = faded(reports, _RECENT)
    trust = lasting[-1, :, None, None] * weight / (1 + noise * triangle.plain)
    cases, due = (xp.sum(trust * each, axis=(1, 3), keepdims=True) for each in (triangle.changes, triangle.plain))
    factor = cases / (due + TINY) + xp.zeros_like(trust)
    trust = weight / (1 + noise * triangle.plain * guess)
    bands, groups = 2, 3
    several = trust.shape[groups] > 1
    for present, peers, pooled in [
        (cycle > 1, weekly + weekly.T, (groups,)),
        (several, lasting + lasting.T, (bands,)),
        (several, lasting + lasting.T, ()),
        (True, recent, (groups,)),
        (several, recent, (bands,)),
    ]:
        if present:
            expected = triangle.plain * factor
            found, expected = (xp.sum(trust * each, pooled, keepdims=True) for each in (triangle.changes, expected))
            factor = factor * _effect(xp, found, expected, peers)
    return factor, 1 / (cases + 1)


def _effect(xp: Any, found: Array, expected: Array, peers: np.ndarray) -> Array:
    """The posterior mean of a gamma factor of mean 1, which each report shares with its `peers`.

    The factor's variance is the covariance of a report's error with theirs. Without any, the factor stays at 1.
    """

    fading = faded(len(peers), MEMORY)[-1, :, None, None]

    def total(each: Array) -> Array:
        return xp.sum(fading * each, axis=(1, 2, 3), keepdims=True)

    error = found - expected
    past_error, past = ((peers @ each.reshape(2, len(peers), -1)).reshape(each.shape) for each in (error, expected))
    even = 1 / ((1 + _PRIOR_NOISE**2 * expected) * (1 + _PRIOR_NOISE**2 * past))  # or the largest cells would decide
    variance = xp.maximum(total(even * error * past_error), 0.0) / (total(even * expected * past) + TINY)
    known = past / (past + expected + TINY)
    surprise = error - expected * past_error / (past + TINY)
    dispersion = xp.maximum(total(known * surprise**2) / (total(expected) + TINY), 1.0)
    return 1 + variance * past_error / (dispersion + variance * past)


def reweighted(xp: Any, triangle: Triangle, factor: Array, usual: Array) -> tuple[Array, Array]:
    """The Student weight of each change, and the noise by band. Only `usual` reports count.

    The scale of a change above its expectation grows with it. Else lumpy revisions would all pass for errors.
    """
    expected = triangle.plain * factor
    errors = triangle.changes - expected
    fading = faded(len(usual), MEMORY)[-1, :, None, None]
    noise = noise_of(xp, errors, expected + 1, expected, fading * usual, (1, 3))
    weight = student_weight(errors**2, expected + 1 + noise * expected * xp.maximum(expected, triangle.changes))
    return usual * weight, noise


def log_growth(xp: Any, rate: Array) -> Array:
    """Of a count that changes by a net `rate` times the mean of its values before and after."""
    return 2 * xp.arctanh(xp.clip(rate / 2, -0.9999, 0.9999))


def later(xp: Any, each: Array) -> Array:
    """The sum over all later delays, which are on the last axis but one."""
    return xp.flip(xp.cumsum(xp.flip(each, -2), axis=-2), -2) - each


def errors_of(
    xp: Any, triangle: Triangle, net: Array, outlook: Array, values: Array, age: Array, usual: Array
) -> tuple[Array, Array]:
    """By delay, the variance of the log of a share over its squared sway; and the part of it that is shared.

    Each past count is set against the latest of its period, thinned by the `net` rates that were predicted for
    each report. `outlook` has what is to be withdrawn and the sway, by a period's place in the cycle, delay and group.
    """
    reports, delays, groups = net.shape
    delay = np.arange(delays)
    growth = log_growth(xp, net[(np.arange(1 - delays, reports)[:, None] + delay).clip(0, reports - 1), delay])
    grown = xp.cumsum(growth, axis=1)
    start = triangle.bands.argmax(axis=1)
    rows = (triangle.steps[:, None] - start).clip(0, len(values) - 1)
    own = (np.arange(reports)[:, None] - start + delays - 1)[..., None]
    then, now, group = start[:, None], age[rows].clip(0), np.arange(groups)
    share = xp.exp(xp.minimum(grown[own, then, group] - grown[own, now, group], 1.0))
    place = (rows % outlook.shape[1])[..., None]
    withdrawn, sway = outlook[:, place, then, group] - outlook[:, place, now, group]
    expected = values[rows] * share
    errors = triangle.seen[:, start] - expected
    judged = ~xp.isnan(errors) & (now > then)
    errors, expected = (xp.where(judged, each, 0.0) for each in (errors, expected))
    chance = (expected * (abs(1 - share) + 2 * abs(withdrawn)) + 1 / 12) / VARIANCE
    weight = judged * usual * faded(reports, MEMORY)[-1, :, None, None]
    noise = noise_of(xp, errors, chance, expected * sway, weight, (0, 2))
    if groups > 1:  # half of the noise is as large as a group's own errors say
        own_noise = noise_of(xp, errors, chance, expected * sway * xp.sqrt(noise) / _PRIOR_NOISE, weight, (0, 1))
        noise = noise * (1 + own_noise / _PRIOR_NOISE**2) / 2

    variance = chance + noise * (expected * sway) ** 2
    scores = errors * xp.sqrt(student_weight(errors**2, variance) / variance)
    signal = weight * xp.sqrt(1 - chance / variance)
    found, most = (
        xp.sum(each.sum(axis=(1, 2)) ** 2) - xp.sum(each**2)
        for each in (signal * scores, signal * xp.sqrt(1 - chance / variance))
    )
    shared = xp.clip((found + 1 / 2) / (most + 1), 0.0, 1.0)
    return VARIANCE * triangle.bands.T @ noise[0], shared
