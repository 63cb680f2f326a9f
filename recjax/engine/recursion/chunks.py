"""The recursion of any model with a short state, in parallel-in-time chunks that a burn-in alone must join.

Each chunk begins with the last rows of the one before, from an almost empty state, and counts no term for them. By then
the process has usually forgotten the difference, and with it the derivatives, so JAX can differentiate the sweep in
reverse mode. Unlike the lanes', a gradient then costs the same for any number of parameters. Every join is checked. If
one is open, the series is run in sequence.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from recjax.core import Array, fast_log, is_joined, longest, modes
from recjax.data import Events
from recjax.engine.recursion import scan
from recjax.engine.recursion.scan import Row, State
from recjax.model import Model, over_groups

LONG_CHUNK = 2048  # rows at least
_FEWEST, _MOST_ON_CPU = 8, 128  # chunks
_LEAST_BURN_IN, _BURN_IN_SHARE = 512, 8  # rows; and a chunk over its burn-in
_MOST_KEPT = 2**22  # numbers of state that reverse mode may keep, before it recomputes them
_RECOMPUTED = 64  # steps
_LITTLE = 1e-3  # cases in a state; with none, a background of 0 would leave no intensity


class _Sweep(NamedTuple):
    state: State
    total: Array  # Σ log λ less the cases expected, in each chunk; with groups, less the offspring, which is cheaper


def total(model: Model, events: Events, first: Array) -> tuple[Array, Array]:
    """From this state: Σ log λ_i less the excitation's integral up to the last event, and the state after it."""
    rows = scan.rows_of(model, events)

    def whole(_: Any = None) -> tuple[Array, Array]:
        swept = _sweep(model, scan.init(model, first), rows)
        return swept.total, scan.excited(model, *swept.state)

    count = len(rows.gap) // LONG_CHUNK
    count = min(count, _MOST_ON_CPU) if jax.default_backend() == "cpu" else count
    if count < _FEWEST or modes.in_shard_map():
        value, last = whole()
    else:
        found, joined = _in_chunks(model, rows, first, events.count, 1 << count.bit_length() - 1)
        value, last = lax.cond(longest(~joined), whole, lambda found: found, found)
    return value if model.coupling is None else value - first.sum() + last.sum(), last


def _in_chunks(model: Model, rows: Row, first: Array, used: Array, count: int) -> tuple[tuple[Array, Array], Array]:
    steps = -(-len(rows.gap) // count)
    burn_in, later = max(steps // _BURN_IN_SHARE, _LEAST_BURN_IN), jnp.arange(count) > 0
    own = jax.tree.map(lambda column: column.reshape(count, steps).T, _padded(rows, steps * count))
    lead = jax.tree.map(lambda table: jnp.roll(table[-burn_in:], 1, axis=1), own)
    lead = lead._replace(gap=lead.gap * later, weight=lead.weight * later)
    start = _sweep(model, scan.init(model, jnp.where(later[:, None], _LITTLE, first[..., None, :])), lead).state
    swept = _sweep(model, start, own)
    starts, ends = scan.excited(model, *start), scan.excited(model, *swept.state)
    # A state of next to nothing joins at once, but its derivatives do so only if the kernel forgets over the burn-in.
    span = lead.gap.sum(axis=0)
    left = over_groups(model, lambda one: scan.state_kernel(one).advance(scan.state_kernel(one).impulse(), span))
    scale = starts + _LITTLE * is_joined(left, jnp.ones(1), steps)[..., None]
    close = is_joined(jnp.roll(ends, 1, axis=-2) - starts, scale, steps) & (scale.sum(axis=-1) > 0)
    live = jnp.arange(count) * steps < used
    joined = jnp.all(close | ~(later & live))
    return (swept.total.sum(), ends[..., jnp.maximum(live.sum() - 1, 0), :]), joined


def _sweep(model: Model, state: State, rows: Row) -> _Sweep:
    @partial(jax.checkpoint, prevent_cse=False)
    def advance(sweep: _Sweep, row: Row) -> tuple[_Sweep, None]:
        state, seen = scan.step(model, sweep.state, row)
        logs = jnp.where(seen.intensity > 0, fast_log(seen.intensity), -jnp.inf)
        cost = seen.spent if model.coupling is None else seen.offspring
        return _Sweep(state, sweep.total + jnp.where(row.counted > 0, row.counted * logs, 0.0) - cost), None

    first, steps = _Sweep(state, jnp.zeros(rows.gap.shape[1:])), len(rows.gap)
    if steps * state.kernel.size <= _MOST_KEPT:
        return modes.scan(advance, first, rows)[0]
    whole = _padded(rows, steps + -steps % _RECOMPUTED)
    runs = jax.tree.map(lambda table: table.reshape(-1, _RECOMPUTED, *table.shape[1:]), whole)
    return modes.scan(jax.checkpoint(partial(modes.scan, advance)), first, runs)[0]


def _padded(rows: Row, length: int) -> Row:
    """With rows that change no state, and have an intensity above 0."""

    def padded(table: Array, filling: int = 0) -> Array:
        return jnp.pad(table, [(0, length - len(table))] + [(0, 0)] * (table.ndim - 1), constant_values=filling)

    return jax.tree.map(padded, rows)._replace(background=padded(rows.background, 1))
