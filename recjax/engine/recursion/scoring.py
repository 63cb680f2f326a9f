"""Σ log λ less the excitation's integral, for a kernel with a state, by the way that suits the model.

Lanes carry derivatives forwards, which is fastest for a few, and the overlaps are tried first where they save much.
Many parameters, a large state or groups go to the stretches and JAX's reverse mode.
"""

import functools
import math
import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from recjax.core import Array, fast_log, is_traced, modes
from recjax.data import Events, cut_into_lanes, lane_count, lanes_shape
from recjax.engine.derivatives import instantiated, with_derivatives
from recjax.engine.recursion import lanes, overlaps, scan, stretches
from recjax.engine.recursion.steps import Step
from recjax.engine.recursion.unrolling import MOST_SHARED
from recjax.model import Model, backgrounds, parts_of, with_values
from recjax.model.backgrounds import Background

MOST_ENTRIES = 6  # of a state in lanes, which carry the square of that many slopes
MOST_CARRIED = 160  # derivatives; more take too long to compile
_MOST_OVERLAPPED = 12  # entries of a state, without those slopes


def suits_lanes(model: Model, parameters: int = 0, order: int = 1) -> bool:
    """Whether lanes can carry the derivatives of this order in so many parameters."""
    size = _size(model, parameters)
    return size <= MOST_ENTRIES and (size + 1) * math.comb(parameters + size + order, order) <= MOST_CARRIED


def _suits_overlaps(model: Model, events: Events, parameters: int) -> bool:
    """Whether the shortcut is worth compiling. It is if it spares a CPU about half of what a lane carries."""
    size, long = _size(model, parameters), lane_count(len(events.layout.gaps), "cpu") > 1
    return jax.default_backend() == "cpu" and long and parameters <= size <= _MOST_OVERLAPPED


def _size(model: Model, parameters: int) -> int:
    """The entries of the state that a lane would carry; too many if none can."""
    if not scan.applies(model) or model.coupling is not None or parameters > MOST_SHARED:
        return MOST_CARRIED
    leaves, structure = jax.tree.flatten(model.kernel)
    return _entries(structure, tuple(map(np.shape, leaves))) + (model.marks is not None)


def needs_scan(model: Model) -> bool:
    """Whether a user's part has no forward mode, calls the host, or closes over a traced value."""
    if all(type(part).__module__.startswith("recjax.") for part in parts_of(model).values()):
        return False

    def one_row(model: Model, x: Array) -> Any:
        factor = x if model.marks is None else model.marks(x)
        row = scan.Row(x, x, factor, model.background.rate(x), None)
        return scan.step(model, scan.init(model, scan.initial_state(model, None)), row)

    traced = jax.make_jaxpr(one_row)(model, jnp.ones(()))
    return is_traced(traced.consts) or re.search(r"custom_vjp|callback", str(traced)) is not None


def score(model: Model, events: Events, exact: bool, in_lanes: bool) -> Array:
    """With the paper's integral unless `exact`."""
    first = scan.initial_state(model, events)
    in_lanes = in_lanes or _suits_overlaps(model, events, 0)
    return (_in_lanes if in_lanes else _in_stretches)(exact, (model, events._replace(history=None)), first)


def expanded(model: Model, events: Events, exact: bool, wanted: Array) -> Array:
    """`score` in lanes, with first and second derivatives in the parameters alone, if they are `wanted`.

    It is their quadratic about the model. That spares a search the tracing of each lower order first.
    """
    marked = jax.tree.leaves(with_values(model, jax.tree.map(lambda _: ..., model.params)))
    variables = _Variables(model, [at for at, leaf in enumerate(marked) if leaf is ...], exact)
    point = variables.point(jax.tree.leaves(model), scan.initial_state(model, events))
    centre, constants = lax.stop_gradient((point, variables.constants))
    value, slopes, bends = variables.derivatives(2, centre, (constants, events._replace(history=None)), wanted)
    move = point - centre
    return value + jnp.sum(move * (slopes + jnp.sum(bends * move, axis=1) / 2))


@functools.cache
def _entries(structure: Any, shapes: tuple[tuple[int, ...], ...]) -> int:
    kernel = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes])
    return jax.eval_shape(modes.standard(lambda kernel: kernel.impulse()), kernel).size


def _in_stretches(exact: bool, given: tuple[Model, Events], first: Array) -> Array:
    total, last = stretches.score(*given, first)
    return total - scan.still_owed(given[0], last, given[1].layout.tail, exact)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@modes.varying
def _in_lanes(exact: bool, given: tuple[Model, Events], first: Array) -> Array:
    variables = _Variables(given[0], [], exact, shortcut=_suits_overlaps(*given, 0))
    return variables.derivatives(0, first, (variables.constants, given[1]))[0]


@partial(_in_lanes.defjvp, symbolic_zeros=True)
@modes.varying
def _slope(exact: bool, primals: tuple[Any, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
    """Only the leaves that move are variables, so a constant of the model costs nothing until it is differentiated."""
    ((model, events), first), moves = primals, jax.tree.leaves(tangents[0])
    leaves, moving = jax.tree.leaves(model), [at for at, one in enumerate(moves) if not isinstance(one, SymbolicZero)]
    count = sum(moves[at].size for at in moving)
    shortcut = isinstance(tangents[1], SymbolicZero) and _suits_overlaps(model, events, count)
    if max(moving, default=-1) >= len(leaves) or not (shortcut or suits_lanes(model, count)):
        return jax.jvp(partial(_in_stretches, exact), primals, jax.tree.map(instantiated, tangents))
    variables = _Variables(model, moving, exact, shortcut)
    total = with_derivatives(variables.reference, variables.derivatives, 2 if suits_lanes(model, count) else 1)
    point, direction = variables.point(leaves, first), variables.point(moves, instantiated(tangents[1]))
    return jax.jvp(lambda point: total(point, (variables.constants, events)), (point,), (direction,))


class _Variables:
    """The score as a function of one point: the model's `moving` leaves, and then the kernel's first state.

    The methods' `data` are the other leaves, as in `constants`, and the events. With `shortcut` they try the
    overlaps first, so the first state must be constant.
    """

    def __init__(self, model: Model, moving: Sequence[int], exact: bool, shortcut: bool = False) -> None:
        leaves, self.structure = jax.tree.flatten(model)
        self.shapes, self.exact, self.shortcut = {at: jnp.shape(leaves[at]) for at in moving}, exact, shortcut
        self.constants = [None if at in moving else leaf for at, leaf in enumerate(leaves)]
        self.size = sum(map(math.prod, self.shapes.values()))

    def point(self, leaves: Sequence[Array], first: Array) -> Array:
        return jnp.concatenate([*(jnp.ravel(leaves[at]) for at in self.shapes), first], dtype=float)

    def model(self, point: Array, constants: Sequence[Any]) -> Model:
        leaves, used = list(constants), 0
        for at, shape in self.shapes.items():
            leaves[at], used = point[used : used + math.prod(shape)].reshape(shape), used + math.prod(shape)
        return jax.tree.unflatten(self.structure, leaves)

    def reference(self, point: Array, data: tuple[Any, Events]) -> Array:
        return _in_stretches(self.exact, (self.model(point, data[0]), data[1]), point[self.size :])

    def derivatives(self, order: int, point: Array, data: tuple[Any, Events], wanted: Array = True) -> list[Array]:
        model, first = self.model(point, data[0]), point[self.size :]
        carried, shortcut = suits_lanes(model, self.size, max(order, 1)), self.shortcut and order < 2
        if not (carried or shortcut):
            return self._by_reference(order, point, data)
        state, series = jnp.hstack(jax.tree.leaves(scan.init(model, first))), _series(model, data[1])
        step = Step.of(self._row, point[: self.size], data[0], len(state), series.dtypes(), order, carried)
        pending = [first.sum(), np.arange(len(point)) >= self.size, 0.0]  # the paper counts the history's offspring

        def whole(found: list[Array]) -> list[Array]:
            found = [terms[(slice(len(point)),) * terms.ndim] for terms in found]
            return found if self.exact else [terms - more for terms, more in zip(found, pending, strict=False)]

        def surely(_: Any = None) -> list[Array]:
            return (
                whole(lanes.derivatives(step, state, series, wanted))
                if carried
                else self._by_reference(order, point, data)
            )

        if not shortcut:
            return surely()
        found, joined = overlaps.derivatives(step.without_start() if carried else step, state, series)
        return modes.once(~joined, surely, whole(found))

    def _by_reference(self, order: int, point: Array, data: tuple[Any, Events]) -> list[Array]:
        function = partial(self.reference, data=data)
        if order < 2:
            return list(jax.value_and_grad(function)(point)) if order else [function(point)]
        (value, slopes), bends = jax.linearize(jax.value_and_grad(function), point)
        return [value, slopes, lax.map(lambda direction: bends(direction)[1], modes.vary(jnp.eye(len(point))))]

    def _row(
        self, vector: Array, constants: Any, state: Array, gap: Array, weight: Array, live: Array, *columns: Array
    ) -> Array:
        model = self.model(vector, constants)
        before = scan.State(state, None) if model.marks is None else scan.State(state[:-1], state[-1])
        factor = weight if model.marks is None else jnp.where(live, model.marks(columns[-1]), 0.0)
        background = _rate(model.background, live, (*columns, gap)[0])
        after, seen = scan.step(model, before, scan.Row(gap, weight, factor, background, None))
        term = weight * fast_log(seen.intensity) - (seen.spent if self.exact else seen.offspring)
        return jnp.hstack([*jax.tree.leaves(after), term + jnp.where(seen.intensity > 0, 0.0, -jnp.inf)])


def _told(background: Background, times: Array) -> list[Array]:
    """The column that `_rate` needs, if any. Times are sorted, so their periods take no search for each."""
    if type(background) is backgrounds.Covariates:
        firsts = jnp.searchsorted(times, background.edges[1:-1])
        return [jnp.cumsum(jnp.zeros(len(times), jnp.int32).at[firsts].add(1, mode="drop"), dtype=jnp.int32)]
    return [] if type(background) is backgrounds.Constant else [times]


def _rate(background: Background, live: Array, told: Array) -> Array:
    """μ at a row. One that is no event must not meet a rate of 0."""
    if type(background) is backgrounds.Covariates:
        background = background._replace(values=background.values.at[told].get(wrap_negative_indices=False)[None])
    rate = background.rate(told)
    return rate if type(background) is backgrounds.Constant else jnp.where(live, rate, 1.0)


def _series(model: Model, events: Events) -> lanes.Series:
    layout = events.layout
    tables, wanted = layout.lanes, lane_count(len(layout.gaps), jax.default_backend())
    if tables is None or tables.gaps.shape != lanes_shape(len(layout.gaps), wanted):
        tables = cut_into_lanes(layout.gaps, layout.weights, events.count, wanted)
    given: list[Array] = [events.times, *[events.marks] * (model.marks is not None)]
    times, *marks = (column.astype(float) if len(column) else events.start[None].astype(float) for column in given)
    return lanes.Series(tables, events.count, layout.tail, (*_told(model.background, times), *marks))
