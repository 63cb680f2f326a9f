"""Simulated event times."""

import math
import warnings
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from recjax.core import Array, as_finite, check_key, is_traced, longest, modes, whole
from recjax.core.compiling import is_staged
from recjax.data import Events, Layout, Outcome, as_one
from recjax.engine.recursion import scan
from recjax.engine.summation.tree import BLOCK
from recjax.engine.validation import check_in_time, check_model, check_pair, check_precision, check_window
from recjax.errors import InputError, RecjaxWarning
from recjax.model import Model, group_count, in_range
from recjax.simulation import lanes
from recjax.simulation.branching import BranchingProcess
from recjax.simulation.capacity import BLIND_CAPACITY, guess_capacity, is_running_away, most_stored, size_of
from recjax.simulation.streams import Drawn, Process, StateProcess


def simulate(
    key: Array,
    model: Model,
    end: float,
    *,
    start: float = 0.0,
    history: Events | ArrayLike | None = None,
    capacity: int | None = None,
    bound: float | None = None,
) -> Events:
    """Simulate the model exactly over [start, end]. It works under `jit` and `vmap`.

    A run that fills its capacity, explodes or breaks `bound` has `events.truncated` set and `events.outcome` saying
    why. It warns as soon as it is concrete: here, or in `events.to_numpy()`. Without a `capacity`, a run whose
    growth is sure to outrun the largest automatic one stops early.

    Derivatives are pathwise, at a fixed number of events, and so biased for an expectation. docs/jax.md has the
    score-function estimator, which is not.

    Args:
        key: A JAX random key.
        history: Observed events to carry on from. The simulation then starts at `history.end`. Or times up to
            `start`, such as `[0.0]` for an outbreak from one case.
        capacity: The number of rows. By default it grows as needed. Under `jit` or `vmap` it cannot, and is a generous
            guess from the model; or 65,536 if that or the window is traced, other than by a study's grid.
            It does not change the events.
        bound: Use the paper's thinning with this bound b on each group's λ, instead of the exact method.

    >>> import jax, recjax as rj
    >>> events = simulate(jax.random.key(0), rj.recursive(mu=0.1, kappa=2.0, beta=1.0, alpha=1.0), end=1000.0)
    >>> 1500 < len(events.to_numpy()) < 2700
    True
    """
    check_model(model)
    labels: dict[str, Any] = {"groups": tuple(map(str, range(group_count(model)))) or None}
    if history is not None and not isinstance(history, Events):
        history = Events.from_times([], start, end, history=history).history
    if history is not None:
        check_pair(model, history)
        if np.ndim(history.count):
            raise InputError("history must be one series. Use jax.vmap for several.")
        if not is_traced((start, history.end)) and float(start) not in (0, float(history.end)):
            raise InputError(f"With history, the simulation starts at its end, {history.end:g}. Leave out start.")
        kept = [
            "time_unit",
            "origin",
            "space_unit",
            "centre",
            "region",
            *["groups", "population"] * bool(model.coupling and history.groups),
        ]
        labels |= {name: getattr(history, name) for name in kept}
        if model.coupling is None:
            history = history._replace(group=None, history=history.history and history.history._replace(group=None))
        if history.history is not None and is_traced(history):
            raise InputError(
                "Under jit or vmap, history cannot have a history of its own. Give all past events as one."
            )
        start, history = history.end, as_one(history)
    start, end = checked_window(key, model, start, end)
    if bound is not None and not is_traced(bound) and not 0 < bound < math.inf:
        raise InputError(f"bound must be finite and above 0; got {bound}.")
    size = size_of(model, start, end) if capacity is None else None
    rows = whole(capacity, "capacity") if size is None else guess_capacity(model, size)
    staged = is_staged((key, bound, history))
    if capacity is None and rows >= most_stored(model) and not staged:
        rows = BLIND_CAPACITY  # a run that is likely to fail should show it early
    if not staged and not is_traced((model, start, end)) and lanes.applies(model, rows, bound):
        for wanted in sorted({int(min((size or size_of(model, start, end)).usual, rows)), rows}):
            events = _in_lanes(key, model, start, end, end - start, history, rows, wanted)
            if int(events.outcome) == Outcome.COMPLETE:
                return events._replace(**labels)
            if int(events.count) < wanted:  # the simulation in sequence finds out what happened
                break
    runaway = False
    while True:
        events, intensities = simulate_rows(key, model, start, end, end - start, history, bound, rows)
        events = events._replace(**labels)
        if is_traced(events):
            return events
        if capacity is not None or events.outcome != Outcome.TRUNCATED or rows >= most_stored(model):
            break
        if runaway := is_running_away(model, events, intensities, end - start, most_stored(model)):
            break
        rows = min(4 * rows, most_stored(model))
    if runaway:
        message = (
            f"The model is explosive: the simulation would pass its limit of {most_stored(model):,} events before "
            f"time {end:g}, so it stopped at time {float(events.end):g}, after {rows:,}. Check the parameters, shorten "
            "the window, or set capacity to go further."
        )
        warnings.warn(message, RecjaxWarning, stacklevel=2)
    elif events.truncated:
        warnings.warn(Outcome(int(events.outcome)).message, RecjaxWarning, stacklevel=2)
    if events.times.dtype != np.float64:  # which may not hold the window
        last = start + float(events.layout.duration) if events.truncated else end
        events = events._replace(start=np.float64(start), end=np.float64(last))
        check_precision(model, events)
    return events


def process_for(key: Array, model: Model, start: Array, duration: Array, bound: Array | None, blocks: int) -> Process:
    """The simulator that suits the model."""
    if scan.applies(model):
        return StateProcess(key, model, start, duration, bound)
    return BranchingProcess(key, model, start, duration, bound, blocks=blocks)


def checked_window(key: Array, model: Model, start: Array, end: Array) -> tuple[Array, Array]:
    """Check what every simulation is given."""
    check_key(key)
    check_model(model)
    start, end = (x if is_traced(x) else float(as_finite(x, name, 0)) for name, x in [("start", start), ("end", end)])
    if not is_traced((start, end)) and end <= start:
        raise InputError(f"The window is empty: end ({end:g}) must be after start ({start:g}).")
    check_window(model, start, end)
    check_in_time(model)
    return start, end


class _Run(NamedTuple):
    carry: Any  # the process's own
    going: Array


@partial(jax.jit, static_argnums=7)
@modes.boundary
def simulate_rows(
    key: Array,
    model: Model,
    start: Array,
    end: Array,
    duration: Array,
    history: Events | None,
    bound: Any,
    rows: int,
    offspring: Array | None = None,
) -> tuple[Events, Array]:
    """The events, and the intensity at each."""
    blocks = rows // BLOCK + 1  # one event more than the capacity shows whether it was enough
    process = process_for(key, model, start, duration, bound, blocks)

    def draw(carry: Any, block: Array) -> tuple[Any, Drawn]:
        carry, drawn = modes.scan(process.step, carry, block * BLOCK + jnp.arange(BLOCK))
        return process.close_block(carry, block), drawn

    first = process.first(history, offspring)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(draw, first, 0)[1])

    def step(run: _Run, index: Array) -> tuple[_Run, Drawn]:
        def more(ended: Any) -> Any:
            return modes.when(run.going, lambda _: draw(run.carry, index), ended)

        carry, drawn = modes.when(longest(run.going), more, (run.carry, blank))  # under vmap, until all have ended
        return _Run(carry, run.going & jnp.all((drawn.elapsed <= duration) & drawn.sound)), drawn

    drawn = modes.scan(step, _Run(first, jnp.array(True)), jnp.arange(blocks))[1]
    drawn = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[: rows + 1], drawn)
    return _as_events(drawn, rows, _ending(drawn, model, duration), process, end, history), drawn.intensity[:rows]


@partial(jax.jit, static_argnums=6)
@modes.boundary
def _in_lanes(
    key: Array,
    model: Model,
    start: Array,
    end: Array,
    duration: Array,
    history: Events | None,
    rows: int,
    wanted: Array,
) -> Events:
    """A run that is not complete may have stopped for any reason."""
    process = StateProcess(key, model, start, duration, None)
    drawn = lanes.draw(process, history, rows, wanted)
    count = jnp.searchsorted(drawn.elapsed, duration, side="right").astype(jnp.int32)
    complete = (drawn.elapsed[count] > duration) & in_range(model)
    outcome = jnp.where(complete, Outcome.COMPLETE, Outcome.TRUNCATED).astype(jnp.int32)
    return _as_events(drawn, rows, (count, outcome), process, end, history)


def _ending(drawn: Drawn, model: Model, duration: Array) -> tuple[Array, Array]:
    """The count and the outcome. `drawn` has one event more than there are rows."""
    rows = len(drawn.gap) - 1
    kept = (drawn.elapsed <= duration) & drawn.sound & ~drawn.exceeded & in_range(model)
    count = jnp.min(jnp.where(kept, rows, jnp.arange(rows + 1, dtype=jnp.int32)))
    outcome = jnp.select(
        [~in_range(model), drawn.exceeded[count], drawn.elapsed[count] > duration, kept[count]],
        [Outcome.EXPLODED, Outcome.BOUND_EXCEEDED, Outcome.COMPLETE, Outcome.TRUNCATED],
        Outcome.EXPLODED,
    ).astype(jnp.int32)
    return count, outcome


def _as_events(
    drawn: Drawn, rows: int, ending: tuple[Array, Array], process: Process, end: Array, history: Events | None
) -> Events:
    (count, outcome), model, start, duration = ending, process.model, process.start, process.duration
    live = jnp.arange(rows) < count

    def padded(column: Array | None, blank: Array) -> Array:
        """Padding repeats the last event."""
        if column is None:
            return None
        return jnp.where(
            live.reshape(-1, *[1] * (column.ndim - 1)), column[:rows], jnp.where(count > 0, column[count - 1], blank)
        )

    elapsed, complete = padded(drawn.elapsed, 0.0), outcome == Outcome.COMPLETE
    times, gaps = jnp.minimum(start + elapsed, end), jnp.where(live, drawn.gap[:rows], 0.0)
    observed = jnp.where(complete, duration, elapsed[-1])
    return Events(
        times=times,
        count=count,
        start=jnp.asarray(start, float),
        end=jnp.where(complete, end, times[-1]),
        marks=padded(drawn.mark, 0.0),
        locations=padded(drawn.location, None if model.space is None else model.space.region[:, 0]),
        history=history,
        outcome=outcome,
        group=padded(drawn.group, 0),
        layout=Layout(elapsed, gaps, live.astype(jnp.int32), observed, observed - elapsed[-1]),
    )
