"""Maximising a smooth function of a few variables. It never raises, and works under `jit` and `vmap`."""

from __future__ import annotations

import enum
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from recjax.core import Array, Pytree, modes, select

NEWTON_ITERATIONS = 200
OPTAX_ITERATIONS = 5000
_OPTAX_STEPS_PER_CHECK = 10
_LARGEST_RADIUS = 8.0
_COLUMNS = 20
_CHEAP_STEPS = 10  # that `approach` may take for each iteration allowed


class Status(enum.IntEnum):
    """How a search ended."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    STALLED = 2
    NOT_FINITE = 3

    @property
    def message(self) -> str:
        """What happened and what to do."""
        return (
            "The fit converged.",
            "The fit did not converge within its iterations, so these are not the maximum-likelihood estimates. "
            "Raise max_iterations, or fix a parameter that the data do not identify.",
            "The fit did not converge: no step improved the likelihood. Fix a parameter, or try a simpler model.",
            "The fit did not converge: the likelihood is not finite at any start. Check the fixed parameters.",
        )[self]


class Problem(Pytree):
    """A log-likelihood of an unconstrained vector. Data are fields, so new data do not compile again.

    One that is `on_host` compiles its own derivatives, and the loops here then run in Python around them.
    """

    on_host: ClassVar[bool] = False
    least_radius: ClassVar[float] = 1e-9

    @property
    def xp(self) -> Any:
        """The module in which its search computes."""
        return np if self.on_host else jnp

    def __call__(self, x: Array) -> Array:
        raise NotImplementedError

    def basis(self) -> Array:
        """Columns that are steps of about equal, moderate effect on the model."""
        raise NotImplementedError

    def size(self) -> Array:
        """The number of observations."""
        raise NotImplementedError

    def tolerance(self) -> float:
        """The gain that Newton's method may still predict at a maximum."""
        return 1e-9

    def slope(self, x: Array) -> tuple[Array, Array]:
        """The value and the gradient at `x`."""
        return jax.value_and_grad(self)(x)

    def point(self, x: Array) -> Point:
        """The value, gradient and Hessian at `x`."""
        return Point(x, *derivatives(self, x))

    def unvisited(self, x: Array) -> Point:
        """A start at which nothing has been computed."""
        return Point(x, np.full((), -np.inf, x.dtype), np.zeros(len(x), x.dtype), np.zeros((len(x), len(x)), x.dtype))


def derivatives(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array, Array]:
    """The value, gradient and Hessian. A large Hessian is found a few columns at a time, to bound the memory."""

    def columns(directions: Array) -> tuple[Array, Array, Array]:
        along = jax.vmap(
            lambda direction: jax.jvp(jax.value_and_grad(function), (x,), (direction,)), out_axes=(None, 0)
        )
        (value, slope), (_, bends) = along(directions)
        return value, slope, bends

    batches = -(-len(x) // _COLUMNS)
    directions = modes.vary(jnp.eye(batches * -(-len(x) // batches), len(x), dtype=x.dtype))
    if batches == 1:
        value, slope, hessian = columns(directions)
    else:
        values, slopes, blocks = lax.map(columns, directions.reshape(batches, -1, len(x)))
        value, slope, hessian = values[0], slopes[0], blocks.reshape(-1, len(x))[: len(x)]
    return value, slope, (hessian + hessian.T) / 2


class Point(NamedTuple):
    """A position with the function's value and derivatives there."""

    x: Array
    value: Array
    gradient: Array
    hessian: Array
    natural: Array | None = None  # the Hessian in other coordinates, if the problem has any that suit errors better


class Search(NamedTuple):
    """The best point found, a `Status` code, and the number of iterations."""

    point: Point
    status: Array
    iterations: Array


def maximise(problem: Problem, start: Array, free: Array, limit: Array, optimizer: Any = None) -> Search:
    """Climb from `start` in the `free` entries, by trust-region Newton steps or with an optax optimiser.

    Either way it has converged once the gain that Newton's method predicts is negligible and the curvature is
    nowhere upward. That test depends on neither the units nor the number of events.
    """
    basis, unused = _without(problem.xp, problem.basis(), ~free)
    size = problem.size()

    def iterate(loop: _Loop) -> _Loop:
        trial, memory = (loop.trial, None) if optimizer is None else descend(loop)
        tolerance = problem.tolerance() if optimizer is None else max(problem.tolerance(), 1e-6)
        setting = _Setting(basis, unused, tolerance, size)
        return _newton_step(problem.xp, setting, loop._replace(memory=memory), problem.point(trial), stride)

    def descend(loop: _Loop) -> tuple[Array, Any]:
        def loss(z: Array) -> Array:
            return -problem(start + _dot(basis, z)) / problem.size()

        def update(_: Array, memory: tuple[Array, Any]) -> tuple[Array, Any]:
            z, state = memory
            value, slope = jax.value_and_grad(loss)(z)
            change, state = optimizer.update(slope, state, z, value=value, grad=slope, value_fn=loss)
            return z + change, state

        steps = jnp.where(loop.point.value > -jnp.inf, jnp.minimum(stride, limit - loop.iterations), 0)
        z, state = modes.fori_loop(0, steps, update, loop.memory)
        return start + _dot(basis, z), (z, state)

    def going(loop: _Loop) -> Array:
        hopeless = (loop.iterations >= stride) & (loop.point.value == -jnp.inf)
        return ~loop.converged & ~hopeless & (loop.iterations < limit) & (loop.radius > problem.least_radius)

    stride, memory, radius = 1, None, np.full((), 2.0, start.dtype)
    if optimizer is not None:
        import optax  # slow to import, and the default does not need it

        optimizer = optax.with_extra_args_support(optimizer)
        stride, memory = _OPTAX_STEPS_PER_CHECK, (jnp.zeros_like(start), optimizer.init(jnp.zeros_like(start)))
    first = _Loop(problem.unvisited(start), start, radius, radius, np.array(False), radius, np.zeros((), int), memory)
    last = _repeat(problem, going, iterate, first)
    status = problem.xp.select(
        [last.converged, last.point.value == -jnp.inf, last.iterations >= limit],
        [Status.CONVERGED, Status.NOT_FINITE, Status.ITERATION_LIMIT],
        Status.STALLED,
    )
    return Search(last.point, status, last.iterations)


class _Setting(NamedTuple):
    basis: Array
    unused: Array
    tolerance: Array
    size: Array


class _Loop(NamedTuple):
    """The best point; the next trial, with its predicted gain and its length; and an optax optimiser's memory."""

    point: Point
    trial: Array
    gain: Array
    length: Array
    converged: Array
    radius: Array
    iterations: Array
    memory: Any


def _newton_step(xp: Any, setting: _Setting, loop: _Loop, tried: Point, stride: Array) -> _Loop:
    """Judge the point that was tried, and plan the next."""
    basis, eps = setting.basis, xp.finfo(tried.x.dtype).eps
    finite = xp.isfinite(tried.value + tried.gradient.sum() + tried.hessian.sum())
    noise = 500 * eps * (xp.abs(tried.value) + setting.size)
    quality = xp.where(finite, (tried.value - loop.point.value + noise) / (loop.gain + noise), -1.0)
    point = select(quality > 0, tried, loop.point)
    grown = xp.where(quality > 0.75, xp.clip(2 * loop.length, loop.radius, _LARGEST_RADIUS), loop.radius)
    radius = xp.where(quality < 0.25, loop.length / 3, grown) if loop.memory is None else loop.radius
    tolerance = xp.maximum(setting.tolerance, 1e3 * eps**2 * setting.size + 100 * eps)
    curvatures, axes = xp.linalg.eigh(setting.unused - _dot(basis.T, _dot(point.hessian, basis)))
    slopes = _dot(axes.T, _dot(basis.T, point.gradient))
    floor = tolerance + 100 * eps * xp.abs(curvatures).max(initial=0.0)
    converged = (xp.sum(slopes**2 / (xp.abs(curvatures) + floor)) < tolerance) & xp.all(curvatures > -1e-4 - floor)
    # A root that has reached 0 has no slope, even where it ought to grow again. A push leaves such a saddle.
    push = 0.0 if point.natural is None else xp.copysign(1e-2 * xp.maximum(-curvatures, 0.0), slopes)
    step = _bounded_step(xp, slopes + push, xp.abs(curvatures) + floor, radius)
    trial, gain = point.x + _dot(basis, _dot(axes, step)), xp.sum(slopes * step - curvatures * step**2 / 2)
    converged &= point.value > -np.inf
    return _Loop(point, trial, gain, xp.linalg.norm(step), converged, radius, loop.iterations + stride, loop.memory)


def _repeat(problem: Problem, going: Callable[[Any], Array], iterate: Callable[[Any], Any], state: Any) -> Any:
    if not problem.on_host:
        return modes.while_loop(going, iterate, jax.tree.map(jnp.asarray, state))
    with np.errstate(all="ignore"):
        while going(state):
            state = iterate(state)
    return state


def in_turn(xp: Any, step: Callable[[Any, Any], Any], state: Any, columns: tuple[Array, ...]) -> Any:
    """`step` on each row of the columns."""
    if xp is jnp:
        return modes.scan(lambda state, row: (step(state, row), None), state, columns)[0]
    with np.errstate(all="ignore"):
        return functools.reduce(step, zip(*columns, strict=True), state)


class _Approach(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    inverse: Array  # the estimate of minus the inverse Hessian
    step: Array
    promised: Array  # twice the gain that the estimate predicts
    accepted: Array
    iterations: Array


def approach(problem: Problem, start: Array, free: Array, limit: Array, inverse: Array | None = None) -> Search:
    """Come close to a maximum by BFGS with backtracking, where Hessians are too costly for every step.

    The point has no Hessian, and only `maximise` can show that it is a maximum. `inverse` is a guess at the
    covariance, in the coordinates of the problem's basis.
    """
    basis = _without(problem.xp, problem.basis(), ~free)[0]

    def iterate(last: _Approach) -> _Approach:
        x = last.x + _dot(basis, last.step)
        return _bfgs_step(problem.xp, basis, last, x, *problem.slope(x))

    def near(last: _Approach) -> Array:
        return (last.accepted > 2) & (last.promised < problem.tolerance() / 30)

    def going(last: _Approach) -> Array:
        moving = (last.iterations == 0) | (abs(last.step).max() > 1e-10)
        return ~near(last) & moving & (last.iterations < _CHEAP_STEPS * limit)

    blank, none = problem.unvisited(start), np.zeros((), int)
    guess = np.eye(len(start), dtype=start.dtype) / problem.size() if inverse is None else inverse
    first = _Approach(
        start, blank.value, blank.gradient, guess, blank.gradient, -blank.value, none + 2 * (inverse is not None), none
    )
    last = _repeat(problem, going, iterate, first)
    codes = [Status.NOT_FINITE, Status.CONVERGED]
    status = problem.xp.select([last.value == -jnp.inf, near(last)], codes, Status.STALLED)
    return Search(blank._replace(x=last.x, value=last.value), status, last.iterations)


def _bfgs_step(xp: Any, basis: Array, last: _Approach, x: Array, value: Array, slope: Array) -> _Approach:
    gradient, rounding = _dot(basis.T, slope), 500 * xp.finfo(x.dtype).eps * xp.abs(value)
    enough = last.value + 1e-4 * xp.sum(last.gradient * last.step) - rounding
    change = last.gradient - gradient
    bend, moved = xp.sum(change * last.step), _dot(last.inverse, change)
    scale = xp.where(last.accepted == 1, bend / xp.sum(change * moved), 1.0)  # the first step shows the scale
    half = xp.outer(last.step, (1 + scale * xp.sum(change * moved) / bend) / 2 * last.step - scale * moved) / bend
    inverse = xp.where(bend > 0, scale * last.inverse + half + half.T, last.inverse * (1 + (last.value > -np.inf)))
    step = _dot(inverse, gradient)
    shortened = step / xp.maximum(xp.abs(step).max(), 1.0)
    taken = _Approach(x, value, gradient, inverse, shortened, xp.sum(gradient * step), last.accepted + 1, 0)
    better = xp.isfinite(value + gradient.sum()) & (value >= enough)
    return select(better, taken, last._replace(step=0.3 * last.step))._replace(iterations=last.iterations + 1)


def covariance(problem: Problem, point: Point) -> Array:
    """The inverse of minus the Hessian. Directions without downward curvature get a huge variance."""
    basis, xp = problem.basis(), problem.xp
    curvatures, axes = xp.linalg.eigh(
        -_dot(basis.T, _dot(point.hessian if point.natural is None else point.natural, basis))
    )
    axes = _dot(basis, axes)
    return _dot(axes / xp.maximum(curvatures, 1e-14), axes.T)


def _without(xp: Any, basis: Array, held: Array) -> tuple[Array, Array]:
    """The basis with every direction that moves a held entry projected out, and the projection onto those."""

    def remove(so_far: tuple[Array, Array], entry: tuple[Array, Array]) -> tuple[Array, Array]:
        (basis, unused), row = so_far, so_far[0][entry[0]]
        projection = xp.where(entry[1], xp.outer(row, row) / xp.sum(row**2), 0.0)
        return basis - _dot(basis, projection), unused + projection

    if isinstance(held, np.ndarray) and not held.any():
        return basis, 0 * basis
    basis, unused = in_turn(xp, remove, (basis, 0 * basis), (np.arange(len(basis)), held))
    return xp.where(held[:, None], 0.0, basis), unused


def _bounded_step(xp: Any, slopes: Array, curvatures: Array, radius: Array) -> Array:
    """Newton's step, damped until it is about as short as `radius` (Moré and Sorensen's iteration)."""

    def refine(damping: Array, _: Any) -> Array:
        step = slopes / (curvatures + damping)
        length = xp.linalg.norm(step)
        raised = damping + (length / radius - 1) * length**2 / xp.sum(step**2 / (curvatures + damping))
        return xp.where(length > radius, raised, damping)

    least = xp.max(xp.abs(slopes) / radius - curvatures, initial=0.0)
    return slopes / (curvatures + in_turn(xp, refine, least, (np.arange(6),)))


def _dot(left: Array, right: Array) -> Array:
    """A matrix product that fuses with its neighbours and stays in full precision on a GPU."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return left @ right
    if len(right) > 2 * _COLUMNS:
        return jnp.matmul(left, right, precision="highest")
    return jnp.sum(left * right, axis=-1) if right.ndim == 1 else jnp.sum(left[:, :, None] * right, axis=1)
