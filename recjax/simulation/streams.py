"""Simulators as streams of events. Each gives one event after another, with no end in mind.

None of the exact ones needs a bound on the intensity: each waiting time comes from inverting an integral. With
groups, each proposes its next event, the earliest is taken, and every group receives its share of the offspring.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from recjax.codegen.threads import in_threads
from recjax.core import Array, compensated_add, modes, randomness
from recjax.data import Events, instants
from recjax.engine.recursion import scan
from recjax.model import Model, area_of, group_count, mark_factors, member, over_groups, to_each_group


class Drawn(NamedTuple):
    """Simulated events. `elapsed` counts from the start; `exceeded` marks where a thinning bound proved too low."""

    gap: Array
    elapsed: Array
    intensity: Array
    productivity: Array
    mark: Array | None
    location: Array | None
    exceeded: Array
    group: Array | None

    @property
    def sound(self) -> Array:
        """Whether nothing has overflowed."""
        return (self.intensity < jnp.inf) & (self.productivity < jnp.inf) & (self.productivity >= 0) & (self.gap >= 0)


class Candidate(NamedTuple):
    """A proposal in a rejection loop. `position` is a wait, or a share of a parent's kernel."""

    key: Array
    position: Array
    place: Array | None
    rejected: Array = True
    exceeded: Array = False


class Process:
    """What the simulators share. `bound` switches from exact simulation to the paper's thinning."""

    def __init__(self, key: Array, model: Model, start: Array, duration: Array, bound: Array) -> None:
        self.first_key, self.step_key, self.mark_key = jax.random.split(key, 3)
        self.model, self.start, self.duration, self.bound = model, start, duration, bound
        self.number: Array = 0  # of the group that this stands for

    def first(self, history: Events | None, offspring: Array | None = None) -> Any:
        """The carry at the start. `offspring` are those of the history's events, if they are known."""
        raise NotImplementedError

    def step(self, carry: Any, index: Array) -> tuple[Any, Drawn]:
        """The event with this index."""
        raise NotImplementedError

    def close_block(self, carry: Any, block: Array) -> Any:
        """To be called after every `BLOCK` events."""
        return carry

    def run(self, by_event: Callable[[], Any], by_block: Callable[[], Any]) -> Any:
        """The results of either loop. One that needs no `close_block` goes by event in each thread of a GPU."""
        return by_block()

    def each(self, method: Callable[..., Any], *arrays: Any) -> Any:
        """`method(process, *arrays)` for each group's own process. The first has the keys of a single series."""
        if self.model.coupling is None:
            return method(self, *arrays)

        def call(one: Model, number: Array, *own: Any) -> Any:
            view = copy.copy(self)
            view.model, view.number = one, number
            view.first_key, view.step_key = (_key_of(key, number) for key in (self.first_key, self.step_key))
            return method(view, *own)

        return over_groups(self.model, call, jnp.arange(group_count(self.model)), *arrays)

    def earliest(self, times: Array, *others: Any) -> tuple[Any, ...]:
        """The group whose proposal comes first, and what it proposed."""
        if self.model.coupling is None:
            return None, times, *others
        group = instants.first(times).astype(jnp.int32)
        return group, *jax.tree.map(lambda leaf: leaf[group], (times, *others))

    def marked(self, index: Array, group: Array | None) -> tuple[Array, Array | None]:
        """The factor on a new event's H for each group, and its mark."""
        scaling = member(self.model, group).marks
        mark = scaling and scaling.sample(jax.random.fold_in(self.mark_key, index), ())
        return to_each_group(self.model, mark_factors(self.model, mark, group), group), mark

    def thin(self, index: Array, now: Array, rate_after: Callable[[Array, Any], Array]) -> tuple[Array, Any, Array]:
        """The wait for the next kept candidate, its location, and whether the intensity was seen above the bound."""
        space, key = self.model.space, jax.random.fold_in(self.step_key, index)

        def propose(last: Candidate) -> Candidate:
            key, time_key, place_key, keep_key = jax.random.split(last.key, 4)
            wait = last.position + jax.random.exponential(time_key) / (self.bound * area_of(self.model))
            place = None if space is None else space.sample_uniform(place_key)
            rate, inside = rate_after(wait, place), now + wait <= self.duration
            rejected = jax.random.uniform(keep_key) * self.bound >= rate
            return Candidate(key, wait, place, rejected & inside, last.exceeded | (inside & (rate > self.bound)))

        first = Candidate(key, jnp.zeros(()), space and jnp.zeros(space.dimensions))
        kept = modes.while_loop(lambda last: last.rejected, propose, first)
        return kept.position, kept.place, kept.exceeded


class _Excitation(NamedTuple):
    state: Array  # the kernel's
    clock: tuple[Array, Array]  # the time since the start, and its rounding error


class StateProcess(Process):
    """For O(1) state: the next event is the earlier of a background and an excited waiting time."""

    def first(self, history: Events | None, offspring: Array | None = None) -> Any:
        high, low = jax.random.bits(self.first_key, (2,), jnp.uint32)
        self.seed = high, low
        state = scan.initial_state(self.model, None) if history is None else scan.final_state(self.model, history)
        return _Excitation(state, (jnp.zeros(()), jnp.zeros(())))

    def step(self, carry: _Excitation, index: Array) -> tuple[_Excitation, Drawn]:
        elapsed = carry.clock[0]
        waits, exceeded = self.each(lambda own, state: own._wait(state, elapsed, index), carry.state)
        group, gap = self.earliest(waits)
        clock = compensated_add(carry.clock, gap)
        factor, mark = self.marked(index, group)
        background = member(self.model, group).background.rate(self.start + elapsed + gap)
        state, seen = scan.step(
            self.model, scan.State(carry.state, None), scan.Row(gap, 1.0, factor, background, group)
        )
        drawn = Drawn(gap, clock[0], seen.intensity, seen.offspring, mark, None, exceeded.any(), group)
        return _Excitation(state.kernel, clock), drawn

    def run(self, by_event: Callable[[], Any], by_block: Callable[[], Any]) -> Any:
        return in_threads(by_event, otherwise=by_block)

    def _rate(self, state: Array, elapsed: Array, wait: Array) -> Array:
        """The intensity after a wait without events."""
        kernel = scan.state_kernel(self.model)
        return self.model.background.rate(self.start + elapsed + wait) + kernel.rate(kernel.advance(state, wait))

    def _wait(self, state: Array, elapsed: Array, index: Array) -> tuple[Array, Array]:
        """The wait for the next event, and whether a bound proved too low."""
        if self.bound is not None:
            wait, _, exceeded = self.thin(index, elapsed, lambda wait, _: self._rate(state, elapsed, wait))
            above = self._rate(state, elapsed, jnp.zeros(())) > self.bound
            return wait, exceeded | (above & (elapsed <= self.duration))
        first, second = (randomness.exponential(self.seed, index, 2 * self.number + stream) for stream in (0, 1))
        imported = self.model.background.waiting_time(self.start + elapsed, first)
        return jnp.minimum(imported, scan.state_kernel(self.model).waiting_time(state, second)), jnp.array(False)


def _key_of(key: Array, group: Array) -> Array:
    return jnp.where(group == 0, key, jax.random.fold_in(jax.random.fold_in(key, 2**31 - 1), group))
