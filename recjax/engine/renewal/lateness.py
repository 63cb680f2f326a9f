"""Late reports: the share of each period's count that is in, from a reporting triangle or a known delay.

docs/nowcasting.md has the method. Given a period's latest count, its earlier ones are thinnings of it, whose law is
free of both the epidemic and the truncation. So the delay is learned from those alone, and the filter then sees the
counts so far. All of it runs in NumPy on the host, and in JAX under a trace.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from recjax.core import Array
from recjax.core.compiling import array_module, remembered
from recjax.data import Counts
from recjax.data.streams import each_alone, together
from recjax.model import Model
from recjax.model.variation import gamma_delay, term

LEAST_SHARE = 1e-3  # below which a period counts as unreported
_MEMORIES = (5.0, 15.0, 50.0, 200.0)  # in reports, over which the weight of an older one falls by a factor of e
_POOLINGS = (1.0, 0.5, 0.0)  # how far a large group's delay is pulled towards that of all
_LONG_MEMORY = 56.0  # for the weekdays and the errors, which take more data
_CREDIBLE = 30.0  # late cases, at which an estimate has as much weight as what it is pulled towards
_PRIOR_ERROR, _PRIOR_ROWS = 0.25, 3.0  # the relative error of what is still to come, and the periods that it is worth
_BUSY = 10  # changes in a typical report, from which one without any is a pause
_SHORT, _RARE = 0.5, 4.0  # a pause falls short by so much on the scale of logs, and by so many median errors
_SETTLED = 0.1  # the usual growth at a delay, below which a doubling there mends an error
_WILD = 25.0  # the squared standardised error at which a past one is cut off


class Development(NamedTuple):
    """How counts grow from one report to the next. Arrays have a last axis for the groups.

    Attributes:
        remaining: Shape (periods, delays, groups): the log of the final count over that at each delay.
        age: Shape (periods, groups): the delay of each period's latest report that was no pause, or -1.
        blur: Likewise: the squared relative error of the share that was in by then.
        falls: Whether any count has been corrected downwards.
        values: Shape (periods, groups): each count at its `age`.
    """

    remaining: Array
    age: Array
    blur: Array
    falls: Array
    values: Array


def with_completeness(model: Model, counts: Counts) -> Counts:
    """If reports are late: with `completeness` in their place, and without counts of which next to none is in.

    Its second axis has the share that is in, its squared relative error, and whether counts can fall.
    """
    delay, xp = term(model.reporting, "reporting_delay", None), array_module((model.reporting, counts))
    if counts.further and counts.edges.ndim == 1:
        each = [with_completeness(for_stream(model, index), one) for index, one in enumerate(each_alone(counts))]
        for index, stream in enumerate(counts.further, 1):
            if stream.proportion:  # whose 0 is one that was rounded down or never measured
                each[index] = each[index]._replace(values=xp.where(each[index].values == 0, np.nan, each[index].values))
        return together(counts, each)
    if not counts.further and (counts.completeness is not None or (delay is None and counts.reports is None)):
        return counts
    if counts.edges.ndim > 1:
        each = [with_completeness(model, series) for series in counts.unstack()]
        return jax.tree.map(lambda *leaves: xp.stack(leaves), *each)
    if delay is None:
        remaining, age, blur, falls, values = development(model, counts)
        counts = counts._replace(values=values.reshape(counts.values.shape))
        share = (age >= 0) * xp.exp(-xp.take_along_axis(remaining, age[:, None].clip(0), axis=1)[:, 0])
    else:
        share, blur, falls = xp.asarray(known_shares(model, counts)[:, :1]), 0.0, False
    table = xp.ones((len(share), counts.values.size // len(share)))
    share, blur, falls = ((table * each).reshape(counts.values.shape) for each in (share, blur, falls))
    found = xp.stack([share * (share > LEAST_SHARE), blur, falls], axis=1)
    values = xp.where(share > LEAST_SHARE, counts.values, np.nan)
    return counts._replace(values=values, reports=None, known_at=None, completeness=found)


def for_stream(model: Model, index: int) -> Model:
    """A known `reporting_delay` is that of the first stream alone."""
    if not index or model.reporting is None:
        return model
    return model._replace(reporting=model.reporting._replace(reporting_delay=None))


def still_to_come(mean: np.ndarray, variance: np.ndarray, falls: np.ndarray, normal: Any) -> np.ndarray:
    """Minus the log of the share that is in, at a `normal` draw. It is lognormal, shifted if counts can fall."""
    with np.errstate(all="ignore"):
        shift = falls * (3 * np.sqrt(variance) + np.maximum(-mean, 0)) + 1e-12
        spread = np.sqrt(np.log1p(variance / (mean + shift) ** 2))
        return (mean + shift) * np.exp(spread * normal - spread**2 / 2) - shift


def known_shares(model: Model, counts: Counts) -> Array:
    """Under the known delay, the share of each period's cases that is in: now, and then at each of its `reports`."""
    edges, latest = jnp.asarray(counts.edges), counts.end if counts.known_at is None else counts.known_at
    times, period = jnp.full((len(edges) - 1, 1), latest), jnp.median(jnp.diff(edges))
    if counts.reports is not None:
        first = edges[:-1, None] + period - (edges[:-1, None] - latest) % period
        times = jnp.hstack([times, first + period * np.arange(counts.reports.shape[1])])
    waited = times[..., None] - (edges[:-1, None] + jnp.diff(edges)[:, None] * (np.arange(16) + 0.5) / 16)[:, None]
    law = gamma_delay(term(model.reporting, "reporting_delay"), "reporting_delay")
    return jnp.where(waited > 0, law.cdf(jnp.maximum(waited, 1e-30)), 0.0).mean(axis=-1)


def development(model: Model, counts: Counts) -> Development:
    """A chain ladder that forgets old reports and pools the groups, each as far as would have served best so far."""
    return _development(counts.reports, counts.values, 1 if term(model.reporting, "weekdays", None) is None else 7)


@remembered
def _development(reports: Array, current: Array, cycle: int) -> Development:
    xp = array_module((reports, current))
    table = xp.reshape(reports, (*reports.shape[:2], -1))
    periods, delays, groups = table.shape
    row, delay = np.arange(periods)[:, None, None], np.arange(delays)[:, None]
    latest = xp.max((row + delay) * (table == table))

    # From here on the first axis is that of the last reports, and `rows` says which period each entry is of.
    steps = latest + np.arange(1 - min(periods + delays, 4 * delays + 2 * int(_LONG_MEMORY)), 1)
    rows = steps[:, None] - delay[:, 0]
    seen = xp.where(((rows >= 0) & (rows < periods))[..., None], table[rows.clip(0, periods - 1), delay[:, 0]], np.nan)
    seen = xp.where(_pauses(xp, seen, cycle)[:, None], np.nan, seen)
    at = (row + delay - steps[0])[..., 0]
    valid = xp.where(((at >= 0) & (at < len(steps)))[..., None], (seen == seen)[at.clip(0, len(steps) - 1), delay.T], 0)
    last_step = xp.max(steps[:, None, None] * (seen == seen), axis=(0, 1))
    age = xp.where(row[:, 0] + delays - 1 < last_step, delays - 1, xp.max((delay + 1) * valid, axis=1) - 1)

    before = _previous(xp, seen)
    settled = xp.nansum(seen - before, axis=(0, 2)) < _SETTLED * xp.nansum(before + 0 * seen, axis=(0, 2))
    # An error in the data, and no part of how counts develop.
    mended = (before > 2 * seen + _BUSY) | (settled[:, None] & (seen > 2 * before + _BUSY))
    before, after = (xp.where(xp.isnan(before + seen) | mended, 0.0, each) for each in (before, seen))
    weekdays = _weekdays(xp, before, after, steps, cycle)
    values, so_far = xp.take_along_axis(table, age[:, None].clip(0), axis=1)[:, 0], current.reshape(age.shape)
    values = xp.where(xp.isnan(values + so_far), so_far, values)
    final, reached = values[rows.clip(0, periods - 1)], age[rows.clip(0, periods - 1)]
    judged = (seen == seen) & (reached > delay)
    seen, final = (xp.where(judged, each, 0.0) for each in (seen, final))

    def since(remaining: Array) -> tuple[Array, Array]:
        """Of each entry, as reckoned at its own time: what was to come, and the part of that which has come."""
        own = (np.arange(len(steps))[:, None, None], (rows % cycle)[..., None])
        whole = remaining[*own, delay, np.arange(groups)]
        return whole, whole - remaining[*own, reached.clip(0), np.arange(groups)]

    recent, best = np.exp(np.arange(1 - len(steps), 1) / _LONG_MEMORY)[:, None, None], None
    for memory in _MEMORIES:
        sums = _discounted(xp, before, memory), _discounted(xp, after, memory)
        for pooling in _POOLINGS[: 1 if groups == 1 else None]:
            hazards = _hazards(xp, *sums, pooling)[:, None] * weekdays[..., None]
            expected = final * xp.exp(-since(_later(xp, hazards))[1])
            found = xp.sum(recent * abs(seen - expected)), hazards, expected, sums[0][-1], sums[1][-1]
            best = best or found
            best = tuple(xp.where(found[0] < best[0], *pair) for pair in zip(found, best, strict=True))
    _, hazards, expected, *latest_sums = best  # type: ignore[misc]

    activity = _later(xp, abs(hazards)) + 1e-6
    to_come, come = since(activity)
    blur = _blur(xp, seen, expected, final, judged * recent, (come + 1e-6) / to_come, activity[-1].mean(axis=0))
    pooled = [each.sum(axis=-1, keepdims=True) for each in latest_sums]
    blur += _later(xp, abs(pooled[1] - pooled[0]) / ((pooled[0] + 1) * (pooled[1] + 1)))  # Greenwood's variance
    remaining = _later(xp, hazards[-1])[np.arange(periods) % cycle]
    blur = blur[age.clip(0), np.arange(groups)] * (age < delays - 1)
    return Development(remaining, age, blur, xp.any(after < before), values)


def _previous(xp: Any, seen: Array) -> Array:
    """Each entry's count at the report before."""
    return xp.pad(seen[:-1, :-1], [(1, 0), (1, 0), (0, 0)], constant_values=np.nan)


def _pauses(xp: Any, seen: Array, cycle: int) -> Array:
    """Which reports changed nothing or far too little, in a group or in all, after busy ones of the same weekday."""
    before = xp.where(np.arange(seen.shape[1])[:, None] > 0, _previous(xp, seen), 0.0)
    changes = xp.nansum(abs(seen - before), axis=1) + xp.sum((seen > 0) & xp.isnan(before), axis=1)
    changes, steps = xp.column_stack([changes, changes.sum(axis=1)]), np.arange(len(seen))[:, None]
    earlier = xp.pad(changes, [(5 * cycle, 0), (0, 0)])[steps + cycle * np.arange(5)]
    last = xp.take_along_axis(changes, xp.maximum.accumulate(steps * (changes > 0), axis=0), axis=0)
    paused = (changes == 0) & (xp.median(earlier, axis=1) >= _BUSY) & (last >= _BUSY / 2)
    paused |= _trickles(xp, seen, cycle)
    return paused[:, :-1] | paused[:, -1:]


def _trickles(xp: Any, seen: Array, cycle: int) -> Array:
    """By report, for each group and for all: whether it changed earlier periods far less than their counts called for.

    A fall in cases does not do that. The shortfall must be beyond chance, and beyond how much such reports vary.
    The pause then lasts while they fall short at all.
    """
    before, steps = _previous(xp, seen), np.arange(len(seen))[:, None]
    before, changes = (xp.where(xp.isnan(before + seen), 0.0, each) for each in (before, abs(seen - before)))
    due = before * (changes.sum(axis=(0, 2)) / (before.sum(axis=(0, 2)) + 0.1))[:, None]
    due, changes = (xp.column_stack([each.sum(axis=1), each.sum(axis=(1, 2))]) for each in (due, changes))
    earlier = xp.pad(changes / (due + 0.1), [(5 * cycle, 0), (0, 0)])[steps + cycle * np.arange(5)]
    expected = due * xp.median(earlier, axis=1)
    busy, shortfall = expected >= _BUSY, xp.log((expected + 1) / (changes + 1))
    errors = shortfall / xp.sqrt(1 / (expected + 1) + 0.01)
    ordered = xp.sort(xp.where(busy, abs(errors), np.inf), axis=0)
    usual = xp.take_along_axis(ordered, busy.sum(axis=0, keepdims=True) // 2, axis=0)
    begins, ends = busy & (shortfall > _SHORT) & (errors > _RARE * xp.maximum(usual, 1.0)), shortfall < _SHORT / 4
    begun, ended = (xp.maximum.accumulate(steps * each, axis=0) for each in (begins, ends))
    return begun > ended


def _discounted(xp: Any, table: Array, memory: float) -> Array:
    """Running sums along the first axis, in which older terms fade."""
    growth = np.exp(np.arange(len(table)) / max(memory, len(table) / 80)).reshape(-1, *[1] * (table.ndim - 1))
    return xp.cumsum(table * growth, axis=0) / growth


def _later(xp: Any, hazards: Array) -> Array:
    """The sum over all later delays, which are on the last axis but one."""
    return xp.flip(xp.cumsum(xp.flip(hazards, -2), axis=-2), -2) - hazards


def _hazards(xp: Any, before: Array, after: Array, pooling: float) -> Array:
    """The log growth of a count at each delay: the cumulative hazard in reverse time."""
    pooled = xp.log((after.sum(axis=-1, keepdims=True) + 0.1) / (before.sum(axis=-1, keepdims=True) + 0.1))
    late = xp.sum(after * -xp.expm1(-abs(pooled)), axis=1, keepdims=True)
    weight = (1 - pooling) * late / (late + _CREDIBLE) * before / (before + 3)
    return pooled + weight * (xp.log((after + 0.1) / (before + 0.1)) - pooled)


def _weekdays(xp: Any, before: Array, after: Array, steps: Array, cycle: int) -> Array:
    """The factor on the hazard, by report, a period's weekday and delay. It is pulled towards that of its weekday."""
    delays, day = np.arange(before.shape[1]), (steps[:, None] % cycle == np.arange(cycle))[..., None]
    base, late = (
        _discounted(xp, day * each.sum(axis=-1)[:, None], _LONG_MEMORY) for each in (before, abs(after - before))
    )
    usual = xp.log1p(late.sum(axis=1, keepdims=True) / (base.sum(axis=1, keepdims=True) + 0.1))
    factor, expected = xp.log1p(late / (base + 0.1)) / (usual + 1e-12), (base + late) * -xp.expm1(-usual)
    overall = (xp.sum(expected * factor, axis=-1, keepdims=True) + 5) / (expected.sum(axis=-1, keepdims=True) + 5)
    factor = (expected * factor + _CREDIBLE * overall) / (expected + _CREDIBLE)
    return factor[:, (np.arange(cycle)[:, None] + delays) % cycle, delays] if cycle > 1 else xp.ones_like(factor)


def _blur(xp: Any, seen: Array, expected: Array, final: Array, weight: Array, come: Array, activity: Array) -> Array:
    """By delay and group, the squared relative error of past shares beyond that of chance. It has partly `come`."""
    errors = (seen - expected) ** 2 / (expected + 0.5) ** 2
    chance = (abs(final - expected) + 0.5) / ((final + 0.5) * (expected + 0.5))
    prior = blur = (_PRIOR_ERROR * xp.minimum(activity.mean(axis=-1, keepdims=True), 1.0) + 1e-3) ** 2
    for _ in range(4):  # weighted least squares, whose weights depend on the result
        variance = chance + come * blur
        trust, excess = weight * come * (blur / variance) ** 2, xp.minimum(errors, _WILD * variance) - chance
        total = xp.sum(trust * come, axis=(0, 2))[:, None] + _PRIOR_ROWS
        blur = (xp.maximum(xp.sum(trust * excess, axis=(0, 2))[:, None], 0.0) + _PRIOR_ROWS * prior) / total
    trust = weight * come**2 * (blur / variance) ** 2
    own = xp.maximum(xp.sum(trust * excess / (come * blur + 1e-300), axis=(0, 1)), 0.0)
    return blur * (own + 3 * _PRIOR_ROWS) / (trust.sum(axis=(0, 1)) + 3 * _PRIOR_ROWS)
