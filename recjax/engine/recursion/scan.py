"""The plain recursion for kernels with O(1) state: one `lax.scan` over the events.

Ties need no branch. In one series, simultaneous events put their whole weight on their last row, so each sees the
intensity from before them. With groups or marks, their offspring wait beside the state until time moves on.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from recjax.core import Array, modes
from recjax.data import Events
from recjax.model import Model, mark_factors, member, of_own_group, over_groups, to_each_group, with_values
from recjax.model.kernels import StateKernel


class Row(NamedTuple):
    """One event, or one in each lane.

    Attributes:
        counted: How many times its log intensity counts.
        weight: The factor on its H; with groups, for each of them.
        background: μ at its time.
    """

    gap: Array
    counted: Array
    weight: Array
    background: Array
    group: Array | None


class State(NamedTuple):
    """The kernel's state; and with groups or marks, the offspring of events at the latest time, not yet in it."""

    kernel: Array
    waiting: Array | None


class Seen(NamedTuple):
    """At a row: the intensity, the background's part of it, the cases caused, and the excitation over its gap."""

    intensity: Array
    background: Array
    offspring: Array
    spent: Array


class Path(NamedTuple):
    """What each row saw, the kernel's state after each row, and the last of those."""

    seen: Seen
    states: Array
    last: Array


def applies(model: Model) -> bool:
    """Whether the model's past fits in a short vector."""
    return isinstance(model.kernel, StateKernel) and model.space is None


def state_kernel(model: Model) -> StateKernel:
    """The kernel of a model to which this engine `applies`."""
    assert isinstance(model.kernel, StateKernel)
    return model.kernel


class Columns(NamedTuple):
    """What the events say of some rows. One that is not `live` is padding."""

    gap: Array
    weight: Array
    live: Array
    time: Array
    mark: Array | None
    group: Array | None

    @classmethod
    def of(cls, events: Events) -> "Columns":
        """Every row of one series."""
        live = jnp.arange(len(events.times)) < events.count
        return cls(events.layout.gaps, events.layout.weights, live, events.times, events.marks, events.group)


def rows_of(model: Model, columns: Columns) -> Row:
    """Rows on a first axis. A gradient in the coupling costs far less for many at a time than in each step."""
    gap, weight, live, time, mark, group = columns
    group = model.coupling and group
    if model.coupling is None:
        rates = model.background.rate(time)
    else:
        rates = member(model, group).params["mu"] * with_values(model, {"mu": 1.0}).background.rate(time)
    rates = jnp.where(live, rates, 1.0)  # padding must not meet a rate of 0
    if model.coupling is None and model.marks is None:
        return Row(gap, weight, weight, rates, None)
    factors = to_each_group(model, live * mark_factors(model, mark, group), group)
    return Row(gap, live, factors if group is None else factors.swapaxes(0, 1), rates, group)


def init(model: Model, kernel_state: Array) -> State:
    """The state with nothing waiting."""
    return State(kernel_state, None if model.coupling is model.marks is None else 0 * kernel_state[..., 0])


def step(model: Model, state: State, row: Row) -> tuple[State, Seen]:
    """Move on to an event, and add its offspring."""
    before, waiting = state.kernel, None
    if state.waiting is not None:
        before, waiting = excited(model, before, state.waiting * (row.gap > 0)), state.waiting * (row.gap == 0)

    def decay(one: Model, before: Array) -> tuple[Array, Array, Array]:
        kernel = state_kernel(one)
        decayed = kernel.advance(before, row.gap)
        return decayed, kernel.rate(decayed), kernel.spent(before, row.gap)

    decayed, rates, spent = over_groups(model, decay, before)
    intensity = row.background + of_own_group(rates, row.group)
    offspring = row.weight * member(model, row.group).productivity(intensity)
    if waiting is None:
        return State(excited(model, decayed, offspring), None), Seen(intensity, row.background, offspring, spent)
    caused = offspring if model.coupling is None else offspring.sum(axis=0)
    return State(decayed, waiting + offspring), Seen(intensity, row.background, caused, spent)


def excited(model: Model, kernel_state: Array, offspring: Array | None) -> Array:
    """The kernel's state with these new offspring."""
    if offspring is None:
        return kernel_state
    return kernel_state + over_groups(model, lambda one, new: new[..., None] * state_kernel(one).impulse(), offspring)


def run(model: Model, events: Events) -> Path:
    """The recursion over one series."""

    def keep(state: State, row: Row) -> tuple[State, tuple[Seen, Array]]:
        state, seen = step(model, state, row)
        return state, (seen, excited(model, *state))

    last, (seen, states) = modes.scan(
        keep, init(model, initial_state(model, events)), rows_of(model, Columns.of(events))
    )
    return Path(seen, states, excited(model, *last))


def expected_cases(model: Model, events: Events) -> tuple[Array, Array]:
    """The excitation's integral over the window, and Σ μ / λ_i. Unlike `run`, it stores nothing for each row."""
    columns, grouped = Columns.of(events), model.coupling is not None  # a row then has an entry for each group

    def add(so_far: tuple[State, Array, Array], given: Any) -> tuple[tuple[State, Array, Array], None]:
        row = jax.tree.map(lambda leaf: leaf[0], rows_of(model, given)) if grouped else given
        (state, seen), (spent, imported) = step(model, so_far[0], row), so_far[1:]
        return (state, spent + seen.spent.sum(), imported + row.counted * seen.background / seen.intensity), None

    first = init(model, initial_state(model, events)), jnp.zeros(()), jnp.zeros(())
    items = jax.tree.map(lambda column: column[:, None], columns) if grouped else rows_of(model, columns)
    last, spent, imported = modes.scan(add, first, items)[0]
    return spent + still_owed(model, excited(model, *last), events.layout.tail, True), imported


def still_owed(model: Model, last: Array, tail: Array, exact: bool) -> Array:
    """The integral after the last event: the rest of the window, or in the paper's form all offspring to come."""
    return (over_groups(model, lambda one, state: state_kernel(one).spent(state, tail), last) if exact else last).sum()


def initial_state(model: Model, events: Events | None) -> Array:
    """The kernel's state that the history leaves at the start of the window."""
    if events is None or events.history is None:
        return over_groups(model, lambda one: jnp.zeros_like(state_kernel(one).impulse()))
    return final_state(model, events.history)


def final_state(model: Model, events: Events) -> Array:
    """The kernel's state at the end of the window."""
    last = run(model, events).last
    return over_groups(model, lambda one, state: state_kernel(one).advance(state, events.layout.tail), last)


def total(model: Model, events: Events, exact: bool) -> Array:
    """Σ log λ_i less the excitation's integral, for one group."""
    path = run(model, events)
    terms = events.layout.weights * jnp.log(path.seen.intensity) - path.seen.spent
    return terms.sum() - still_owed(model, path.last, events.layout.tail, exact)


def excitation(model: Model, events: Events, elapsed: Array) -> tuple[Array, Array]:
    """The excitation just before each of the times since the start, and its integral up to then."""
    path = run(model, events)
    before = jnp.minimum(jnp.searchsorted(events.layout.elapsed, elapsed), events.count)
    gap = elapsed - jnp.append(0.0, events.layout.elapsed)[before]

    def at_times(one: Model, states: Array, spent: Array) -> tuple[Array, Array]:
        kernel, state = state_kernel(one), states[before]
        integral = jnp.append(0.0, jnp.cumsum(spent))[before] + kernel.spent(state, gap)
        return kernel.rate(kernel.advance(state, gap)), integral

    states = jnp.concatenate([initial_state(model, events)[None], path.states])
    return over_groups(model, at_times, jnp.moveaxis(states, 0, -2), path.seen.spent.T)
