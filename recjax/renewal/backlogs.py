"""Whether the latest reports have held cases back.

At any report a backlog may begin, in all groups or in one. While it lasts, each report lets through the same share of
what is due: none in half of all backlogs, which are pauses, and else a uniform share. Each further report is as likely
to end it, by catching up, as not. A forward filter weighs every start and share by two things: how much
each report changed the earlier periods, and how its first count compares with that of a cycle before.
A report may also skip revising the earlier periods, as seldom as a backlog begins, and hold nothing else back.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from recjax.core import Array
from recjax.core.compiling import in_turn
from recjax.renewal.development import FREEDOM, MEMORY, TINY, Triangle, faded, noise_of, student_weight

_ONSET = 0.01  # the chance that a backlog begins at a report: about one in two years of weeks
LONGEST = int(MEMORY) // 2  # reports; what has lasted longer has become the usual delay
_STEP = 0.1  # of the grid of shares
_PASSED = np.append(0.0, np.arange(_STEP / 2, 1, _STEP))[:, None]
_PRIOR = np.where(_PASSED == 0, 1, _STEP) / 2


def posterior(xp: Any, triangle: Triangle, rates: Array, expected: Array, before: Array, cycle: int) -> Array:
    """Shape (starts, shares, groups): the chance that a backlog began at each of the last reports, and still lasts.

    Args:
        rates: For those reports, by delay and group: the rate of changes either way.
        expected: For all reports, by group: the changes that their rates expect.
        before: Shape (starts, delays + starts - 1, groups): the counts of the last periods before each start.
    """
    starts, delays, groups = rates.shape
    start = np.arange(starts)
    last = slice(-cycle - starts, -cycle)
    delay = start[:, None] + delays - 1 - np.arange(before.shape[1])
    by_period = rates[start[:, None], delay.clip(0, delays - 1)] * ((delay >= 0) & (delay < delays))[..., None]
    of_old = xp.moveaxis(xp.moveaxis(by_period, 2, 0) @ before.T, 0, 2)  # by report and start: due from `before`

    made = ~xp.isnan(triangle.seen).all(axis=2)
    first = triangle.seen[:, xp.argmax(made.any(axis=0))]
    earlier = xp.pad(first[:-cycle], [(cycle, 0), (0, 0)], constant_values=np.nan)
    found = xp.stack([triangle.changes.sum(axis=(0, 2)), xp.fmax(first, 0.0)], axis=1)
    due = xp.stack([expected, xp.where(xp.isnan(first + earlier), found[:, 1], earlier)], axis=1)
    found, due, of_old = (xp.concatenate([each, each.sum(-1, keepdims=True)], -1) for each in (found, due, of_old))
    size = (found + due) / 2
    weight = faded(len(due), MEMORY)[-1, :, None, None] * xp.stack([due[:, 0] > 0, found[:, 1] != due[:, 1]], axis=1)
    noise = noise_of(xp, found - due, size + 1, size, weight, (0,))[0]
    noise = noise * np.array([[1], [cycle]])  # a trend moves a whole cycle of first counts alike
    # Chance has light tails, so changes have Satterthwaite's freedom. First counts jump with the epidemic.
    freedom = FREEDOM * (1 + 1 / (noise[0] * (size[:, 0] + 1))) ** 2

    def of_first(first: Array, earlier: Array) -> Array:
        return _likelihood(xp, noise[1], FREEDOM, first / 2, earlier / 2)  # halved, since both vary by chance

    def step(state: tuple[Array, ...], row: tuple[Array, ...]) -> tuple[Array, ...]:
        clear, held, owed = state
        index, (changes, first), (due, earlier), of_old, freedom, possible = row
        of_changes = functools.partial(_likelihood, xp, noise[0], freedom)
        length = (index - start)[:, None, None]
        least = due + (1 - _PASSED) * owed
        caught_up = xp.sum(held / 2 * of_changes(xp.minimum(changes, least), least), axis=(0, 1))
        caught_up = caught_up * of_first(xp.minimum(first, earlier), earlier)
        held = held / 2 + (length == 0) * possible * _ONSET * _PRIOR * clear
        held = held * of_changes(changes, due - (1 - _PASSED) * of_old[:, None])
        held = held * xp.where(length < cycle, of_first(first, _PASSED * earlier), of_first(first, earlier))
        owed = owed + (length >= 0) * (of_old[:, None] + (length < cycle) * earlier)
        skipped = _ONSET * (first > 0) * of_changes(changes, 0.0)
        clear = clear * ((1 - _ONSET) * of_changes(changes, due) + skipped) * of_first(first, earlier) + caught_up
        total = clear + held.sum(axis=(0, 1))
        return clear / total, held / total, owed

    possible = made.any(axis=1)[last] & (xp.cumsum(made.any(axis=1))[last] > 1)
    state = xp.ones(groups + 1), xp.zeros((starts, len(_PASSED), groups + 1)), xp.zeros((starts, 1, groups + 1))
    clear, held, _ = in_turn(xp, step, state, (start, found[last], due[last], of_old, freedom[last], possible))
    if groups == 1:
        return held[..., :1]
    # A group follows the total, or departs from it as seldom as a backlog begins. The total has already
    # counted the group's evidence for a backlog, so only that against one counts again.
    alone = clear[-1] + _ONSET
    prior = _ONSET * _PRIOR * 0.5 ** start[::-1, None, None]
    held = held[..., :-1] * alone + held[..., -1:] * xp.minimum(held[..., :-1] / prior, clear[:-1])
    return held / (clear[:-1] * alone + held.sum(axis=(0, 1)) + TINY**2)


def _likelihood(xp: Any, noise: Array, freedom: Array, found: Array, expected: Array) -> Array:
    """Student, on the scale on which counts with this squared relative noise have a steady variance."""
    found, expected = (xp.arcsinh(xp.sqrt(noise * (xp.maximum(each, 0.0) + 3 / 8))) for each in (found, expected))
    return xp.exp(-(freedom + 1) / 2 * xp.log1p(4 * (found - expected) ** 2 / (noise * freedom))) + TINY


def held_back(xp: Any, chances: Array, blur: Array) -> tuple[Array, Array]:
    """By start and group, the first two moments of the share that is held back, in the closest Student law.

    Plain moments would let a remote chance of a pause blur every count. `blur` is the variance that the latest share
    has anyway.
    """
    held = np.vstack([1 - _PASSED, 0.0])
    within = np.vstack([(_PASSED > 0) * _STEP**2 / 12, 0.0])
    each = xp.vstack([chances.sum(axis=0), xp.maximum(1 - chances.sum(axis=(0, 1)), 0.0)])

    def step(weights: Array, _: Any) -> Array:
        squares = (held - xp.sum(each * weights * held, axis=0)) ** 2 + within + blur
        weights = student_weight(squares, xp.sum(each * weights * squares, axis=0))
        return weights / xp.sum(each * weights, axis=0)

    chances = chances * in_turn(xp, step, xp.ones_like(each), (np.arange(20),))[:-1]
    return xp.sum(chances * held[:-1], axis=1), xp.sum(chances * (held**2 + within)[:-1], axis=1)
