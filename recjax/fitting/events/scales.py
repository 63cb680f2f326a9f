"""The scales that events show, of delays, marks and covariates, from which a search takes its starts and its steps."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from recjax.core import Array, devices
from recjax.core.compiling import array_module, compiled, in_turn
from recjax.data import Events, live_rows
from recjax.fitting import starts
from recjax.model import (
    Model,
    Unconstrained,
    backgrounds,
    belongs,
    flatten,
    kernels,
    over_groups,
    positions_of,
    unflatten,
)

_SHORT, _LONG = 8, 5  # delays whose branching ratio the gaps show, and those for which it is guessed
_LONGEST_SHORT, _SHORTEST_LONG = 0.1, 0.4  # mean gaps
_ROUNDING = 8 * float(np.finfo(np.float64).eps)  # of the times: 3 * 0.1 and 3 / 10 are a tie, and no delay
_DRIFT = 1e-12  # of the window, by which times that were added up step by step may be off
_REACH = 2.5  # delays, within which nearly all offspring come
_FEWEST_GAPS = 3  # that show a delay
_PER_STRAY = 10  # further gaps for each stray one, which would otherwise draw a search to itself
_VOID = 30.0  # the factor by which stray gaps are shorter than all others
_DESCENTS, _HALVINGS = 4, 5  # passes over the gaps, to find a void and then the shortest delay
_STEPS, _OFF_STEP = 4.5, 0.05  # up to how many steps gaps are compared with multiples of one, and how closely
_LONE, _NARROW = 3000.0, 100.0  # the factors by which a spike's gap, and its lag, are below the shortest delay


class Grid(NamedTuple):
    """For each start: alpha if it is free, and for a mixture also the fastest component's own ratio and delay."""

    alpha: Array
    ratio: Array
    delay: Array
    spread: Array
    fast_ratio: Array
    fast_delay: Array


def is_mixture(model: Model) -> bool:
    """Whether the kernel has several delays of its own."""
    return isinstance(model.kernel, kernels.Mixture) and np.size(model.kernel.beta) > 1 and model.coupling is None


def cells(model: Model) -> np.ndarray:
    """For each start, the positions of its faster and slower delay, its guess at the ratio, and its spread."""
    delays = range(_SHORT + _LONG)
    pairs = itertools.combinations(delays, 2) if is_mixture(model) else zip(delays, delays, strict=True)
    spreads = range(len(starts.SPREADS) if model.space else 1)
    guessed = itertools.product(pairs, range(len(_guesses(model))), spreads)
    return np.array([(*pair, guess, spread) for pair, guess, spread in guessed if pair[1] >= _SHORT or not guess])


def shortest_delay(events: Events, gap: Array) -> tuple[Array, Array]:
    """The shortest delay that enough gaps show, and the length up to which gaps are stray. `gap` is the mean gap.

    The likelihood has a spike wherever a kernel is as narrow as a few gaps. So a delay counts only if several gaps
    lie within it, and many more than are stray. Each step is one pass over the gaps, which are never copied.
    """
    xp, gaps = array_module((events, gap)), events.layout.gaps
    stray = _stray_length(events, gap)
    needed = _FEWEST_GAPS + _PER_STRAY * _number_between(gaps, 0.0, stray)

    def halved(bounds: tuple[Array, Array], _: Any) -> tuple[Array, Array]:
        middle = _between(*bounds, 0.5)
        enough = _number_between(gaps, stray, middle) >= needed
        return xp.where(enough, bounds[0], middle), xp.where(enough, middle, bounds[1])

    longest = _SHORTEST_LONG * gap
    bounds = xp.minimum(_next_above(gaps, stray), longest), longest
    return _passes(xp, halved, bounds, _HALVINGS)[1], stray


def spike_lag(events: Events, shortest: Array) -> Array:
    """A lag that holds only gaps too far below the `shortest` delay for chance, or 0 if there are none."""
    lone = _next_above(events.layout.gaps, 0.0) < shortest / _LONE
    return array_module((events, shortest)).where(lone, shortest / _NARROW, 0.0)


def float32_lag(events: Events) -> float:
    """The longest gap by which float32 has parted a tie, if most gaps up to it are such; or 0. On the host."""
    gaps, times = np.ravel(events.layout.gaps), np.ravel(events.times)
    rounding = 2 * float(np.finfo(np.float32).eps)
    rows = np.flatnonzero((gaps > 0) & (gaps <= rounding * np.max(np.abs([events.start, events.end]))))
    ends = times[np.stack([rows, np.maximum(rows - 1, 0)])]
    parted = (gaps[rows] <= rounding * np.abs(ends[0])) & (ends.astype(np.float32) == ends).any(axis=0)
    lag = gaps[rows][parted].max(initial=0.0)
    return float(lag) if 2 * parted.sum() > np.sum(gaps[rows] <= lag) else 0.0


def is_spike(mapping: Unconstrained, model: Model, lag: Array, cases: Array) -> Array:
    """Whether a fitted kernel, or a part of it that is worth a case, lies within this lag and not around it."""
    if not any(belongs(name, mapping.template.kernel) for name in mapping.names):
        return False
    return (lag > 0) & (cases * _excess_within(model, lag) > 0.5)


def grid(model: Model, events: Events, gap: Array, shortest: Array, stray: Array, longest: Array) -> Grid:
    """Delays from the `shortest` to the `longest`. `gap` is the mean gap, and those up to `stray` do not count.

    Far below it, the share of gaps that are too short for chance is the branching ratio at that delay.
    """
    gaps = jnp.asarray(events.layout.gaps)
    gaps = jnp.where((gaps > stray) & (events.layout.weights > 0), gaps, jnp.inf).ravel()
    longest_short = jnp.maximum(_LONGEST_SHORT * gap, _between(shortest, _SHORTEST_LONG * gap, 0.5))
    short = _between(shortest, longest_short, np.linspace(0, 1, _SHORT))
    delays = jnp.append(short, _between(_SHORTEST_LONG * gap, longest, np.linspace(0, 1, _LONG)))
    cases = jnp.maximum(jnp.sum(events.count), 1)

    def count(_: None, delay: Array) -> tuple[None, Array]:
        return None, jnp.sum(gaps < _REACH * delay, dtype=jnp.int32)

    within = lax.scan(count, None, short, unroll=not devices.is_cpu())[1] / cases  # a GPU then reads the gaps once
    shown = 1 - (1 - within) * jnp.exp(_REACH * short * (1 - within) / gap)
    least = 0.5 / cases if model.space is None else starts.ORDINARY[0]  # places may show clusters that gaps do not
    shown = jnp.append(jnp.clip(shown, least, 0.98), jnp.zeros(_LONG))

    fast, slow, guess, spread = cells(model).T
    guess = np.array(_guesses(model))[guess]
    spread = np.array(starts.SPREADS)[spread] if model.space else np.ones(len(spread))
    if not is_mixture(model):
        ratio = jnp.where(slow < _SHORT, shown[slow], guess)
        return Grid(0 * guess, ratio, delays[slow], spread, ratio, delays[slow])
    fast_ratio = jnp.where(fast < _SHORT, shown[fast], guess / 2)
    guessed = jnp.where(fast < _SHORT, fast_ratio + (1 - fast_ratio) * guess, guess)
    ratio = jnp.where(slow < _SHORT, jnp.maximum(shown[slow], fast_ratio + 0.02 * (1 - fast_ratio)), guessed)
    return Grid(0 * guess, ratio, delays[slow], spread, fast_ratio, delays[fast])


def peaks(model: Model, values: Array) -> Array:
    """Which starts are at least as likely as all those at the same or the next delays."""
    at = cells(model)[:, :2]
    beside = np.abs(at[:, None] - at).sum(axis=2) <= (1 if is_mixture(model) else 2)
    xp = array_module(values)
    return values >= xp.where(beside, values, -np.inf).max(axis=1)


def mixture(kernel: Any, start: Grid) -> kernels.Mixture:
    """With its rates spread between the start's two delays, in the order that they have."""
    size = len(kernel.beta)
    order = np.arange(size)
    faster = (kernel.beta > kernel.beta[:, None]) | ((kernel.beta == kernel.beta[:, None]) & (order < order[:, None]))
    rank = faster.sum(axis=1)
    weights = jnp.where(rank == 0, start.fast_ratio, (start.ratio - start.fast_ratio) / (size - 1))
    left = jnp.sum(weights * (order >= order[:, None]), axis=1)
    beta = 1 / _between(start.fast_delay, start.delay, rank / (size - 1))
    return kernel._replace(beta=beta, share=(weights / left)[:-1])


def without_effects(mapping: Unconstrained) -> Model:
    """The model with the free effects of marks and covariates at 0, the one value that suits every unit."""
    free = positions_of(mapping)[[_of_marks(mapping, name) or _of_covariates(mapping, name) for name in mapping.names]]
    return unflatten(mapping.template, flatten(mapping.template).at[free].set(0.0)) if free.size else mapping.template


def units(mapping: Unconstrained, events: Events) -> Array:
    """For each entry, the standard deviation of the mark or covariate that it multiplies; 1 for any other."""
    found = np.ones(len(mapping.names))
    xp = array_module((mapping, events))
    of_marks = np.array([_of_marks(mapping, name) for name in mapping.names], bool)
    if of_marks.any():
        found = xp.where(of_marks, xp.std(events.marks, where=xp.asarray(live_rows(events))), found)
    columns = np.array([_column(name) if _of_covariates(mapping, name) else -1 for name in mapping.names], int)
    if (columns >= 0).any():
        values = mapping.template.background.values  # type: ignore[attr-defined]
        found = xp.where(columns >= 0, xp.std(values, axis=0)[columns], found)
    return xp.where(found > 0, found, 1.0)


def typical_marks(events: Events) -> Array:
    """32 marks with the mean and the standard deviation of the events'."""
    live = live_rows(events)
    marks: Array = events.marks
    return jnp.mean(marks, where=live) + jnp.std(marks, where=live) * np.tile([1, -1, -1, 1], 8)


def _stray_length(events: Events, gap: Array) -> Array:
    """Gaps are stray within float64's rounding, and below a void if they are few or the others come in whole steps."""
    xp, gaps = array_module((events, gap)), events.layout.gaps
    rounding = xp.max(_ROUNDING * xp.abs(events.end) + _DRIFT * events.layout.duration, initial=0.0)

    def descended(length: Array, _: Any) -> Array:
        return xp.minimum(_next_above(gaps, xp.maximum(length / _VOID, rounding)), _VOID * gap)

    step = _passes(xp, descended, gap, _DESCENTS)
    below = xp.maximum(step / _VOID, rounding)
    few = (_next_above(gaps, below) >= step) & (_number_between(gaps, rounding, below) < _FEWEST_GAPS)
    near = (gaps > below) & (gaps < _STEPS * step)
    whole = xp.abs(gaps / step - xp.round(gaps / step)) < _OFF_STEP
    votes = xp.sum(xp.where(near, xp.where(whole & (gaps >= step), 1, -_PER_STRAY), 0), dtype=np.int32)
    return xp.where(few | (votes > _FEWEST_GAPS), below, rounding)


@compiled
def _excess_within(model: Model, lag: Array) -> Array:
    """The kernel's mass within the lag, less that from there to ten times the lag."""
    return over_groups(model, lambda one: 2 * one.kernel.cdf(lag) - one.kernel.cdf(10 * lag)).max()


def _passes(xp: Any, step: Callable[[Any, Any], Any], state: Any, number: int) -> Any:
    """Unrolled for a GPU, on which a loop would wait for the host."""
    return in_turn(xp if devices.is_cpu() else np, step, state, (np.arange(number),))


def _next_above(gaps: Array, length: Array) -> Array:
    xp = array_module((gaps, length))
    return xp.min(gaps, where=gaps > length, initial=np.inf)


def _number_between(gaps: Array, low: Array, high: Array) -> Array:
    return array_module((gaps, low, high)).sum((gaps > low) & (gaps <= high), dtype=np.int32)


def _guesses(model: Model) -> tuple[float, ...]:
    """At the branching ratio of a long delay. A mixture has too many pairs of delays for more than one."""
    return (0.6,) if is_mixture(model) else starts.ORDINARY


def _of_marks(mapping: Unconstrained, name: str) -> bool:
    return mapping.template.marks is not None and name.partition("[")[0] in ("a", "gamma")


def _of_covariates(mapping: Unconstrained, name: str) -> bool:
    return isinstance(mapping.template.background, backgrounds.Covariates) and name.startswith("effects[")


def _column(name: str) -> int:
    return int(name[len("effects[") : -1].split(",")[-1])


def _between(low: Array, high: Array, position: Array) -> Array:
    return low * (high / low) ** position
