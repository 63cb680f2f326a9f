"""Maximising an objective from one start. It never raises, and works under `jit` and `vmap`."""

from __future__ import annotations

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from recjax.core import Array, modes, select
from recjax.core.compiling import array_module
from recjax.fitting.hessians import Point
from recjax.fitting.objective import Objective, dot

_OPTAX_STEPS_PER_CHECK = 10
_LARGEST_RADIUS = 8.0
_FINAL_STEPS = 30  # of Newton's method after BFGS, which leaves it little to do
LEAST_CURVATURE = 0.25  # along the basis, in a guess: a standard error is then at most two steps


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


class Search(NamedTuple):
    """The best point found, a `Status` code, and the number of iterations."""

    point: Point
    status: Array
    iterations: Array


def optimise(objective: Objective, start: Point, free: Array, limit: Array, rival: Array, optimizer: Any) -> Search:
    """A local maximum in the `free` entries, by the objective's `Method`. The Hessian of `start` is a guess, or 0.

    After BFGS, Newton's method is spared where entries are held or the value is below its `rival`.
    """
    method, xp = objective.method(), array_module(start)
    if optimizer is not None or not method.bfgs_steps:
        return newton(objective, start, free, limit, rival, optimizer)
    spent = 0
    if method.bhhh_steps:
        steps = xp.where(xp.any(start.hessian != 0), 0, xp.minimum(limit, method.bhhh_steps))
        start, _, spent = newton(objective, start, free, steps, rough=True)
    near = bfgs(objective, start, free, method.bfgs_steps * limit)
    wanted = xp.all(free) & (near.point.value > rival - 1e-3)
    found = newton(objective, near.point, free, xp.where(wanted, xp.minimum(limit, _FINAL_STEPS), 0))
    return select(wanted, found, near)._replace(iterations=spent + near.iterations + found.iterations)


def newton(
    objective: Objective,
    start: Point,
    free: Array,
    limit: Array,
    rival: Array = -np.inf,
    optimizer: Any = None,
    rough: bool = False,
) -> Search:
    """Trust-region Newton steps, or BHHH steps if `rough`, or those of an optax optimiser.

    In each case it has converged once the gain that Newton's method predicts is negligible and the curvature is
    nowhere upward. That test depends on neither the units nor the number of events.
    """
    method, xp = objective.method(), array_module((objective, start))
    basis, unused = _without(xp, objective.basis, ~free)
    least = method.bhhh_tolerance if rough else method.tolerance if optimizer is None else max(method.tolerance, 1e-6)

    def iterate(loop: _Loop) -> _Loop:
        trial, memory = (loop.trial, None) if optimizer is None else descend(loop)
        tried = (objective.rough_point if rough else objective.point)(trial, loop.point)
        behind = xp.fmax(rival - xp.fmax(tried.value, loop.point.value), 0.0) if method.slack else 0.0
        setting = _Setting(basis, unused, xp.maximum(least, method.slack * behind), objective.size)
        return _newton_step(xp, setting, loop._replace(memory=memory), tried, stride)

    def descend(loop: _Loop) -> tuple[Array, Any]:
        def loss(z: Array) -> Array:
            return -objective.log_density(start.x + dot(basis, z)) / objective.size

        def update(_: Array, memory: tuple[Array, Any]) -> tuple[Array, Any]:
            z, state = memory
            value, gradient = jax.value_and_grad(loss)(z)
            change, state = optimizer.update(gradient, state, z, value=value, grad=gradient, value_fn=loss)
            return z + change, state

        steps = jnp.where(loop.point.value > -jnp.inf, jnp.minimum(stride, limit - loop.iterations), 0)
        z, state = modes.fori_loop(0, steps, update, loop.memory)
        return start.x + dot(basis, z), (z, state)

    def going(loop: _Loop) -> Array:
        hopeless = (loop.iterations >= stride) & (loop.point.value == -jnp.inf)
        return ~loop.converged & ~hopeless & (loop.iterations < limit) & (loop.radius > method.least_radius)

    stride, memory, radius = 1, None, np.full((), 2.0, start.x.dtype)
    if optimizer is not None:
        import optax  # slow to import, and the default does not need it

        optimizer = optax.with_extra_args_support(optimizer)
        stride, memory = _OPTAX_STEPS_PER_CHECK, (jnp.zeros_like(start.x), optimizer.init(jnp.zeros_like(start.x)))
    blank = objective.unvisited(start.x)._replace(hessian=start.hessian)
    first = _Loop(blank, start.x, radius, radius, np.array(False), radius, np.zeros((), int), memory)
    last = _repeat(xp, going, iterate, first)
    status = xp.select(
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
    curvatures, axes = xp.linalg.eigh(setting.unused - dot(basis.T, dot(point.hessian, basis)))
    gradient = dot(axes.T, dot(basis.T, point.gradient))
    floor = tolerance + 100 * eps * xp.abs(curvatures).max(initial=0.0)
    converged = (xp.sum(gradient**2 / (xp.abs(curvatures) + floor)) < tolerance) & xp.all(curvatures > -1e-4 - floor)
    # A root that has reached 0 has no gradient, even where it ought to grow again. A push leaves such a saddle.
    push = xp.copysign(1e-2 * xp.maximum(-curvatures, 0.0), gradient)
    step = _bounded_step(xp, gradient + push, xp.abs(curvatures) + floor, radius)
    trial, gain = point.x + dot(basis, dot(axes, step)), xp.sum(gradient * step - curvatures * step**2 / 2)
    converged &= point.value > -np.inf
    return _Loop(point, trial, gain, xp.linalg.norm(step), converged, radius, loop.iterations + stride, loop.memory)


def _repeat(xp: Any, going: Callable[[Any], Array], iterate: Callable[[Any], Any], state: Any) -> Any:
    if xp is jnp:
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


class _Secant(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    inverse: Array  # the estimate of minus the inverse Hessian
    step: Array
    promised: Array  # twice the gain that the estimate predicts
    accepted: Array
    iterations: Array


def bfgs(objective: Objective, start: Point, free: Array, limit: Array) -> Search:
    """Come close to a maximum by BFGS with backtracking. The Hessians of `start` and of the result are only guesses."""
    xp, blank, none = array_module((objective, start)), objective.unvisited(start.x), np.zeros((), int)
    (basis, unused), guessed = _without(xp, objective.basis, ~free), xp.any(start.hessian != 0)

    def iterate(last: _Secant) -> _Secant:
        x = last.x + dot(basis, last.step)
        return _bfgs_step(xp, basis, last, x, *objective.gradient(x))

    def near(last: _Secant) -> Array:
        return (last.accepted > 2) & (last.promised < objective.method().tolerance / 30)

    def going(last: _Secant) -> Array:
        moving = (last.iterations == 0) | (abs(last.step).max() > 1e-10)
        return ~near(last) & moving & (last.iterations < limit)

    curvatures, axes = xp.linalg.eigh(unused - dot(basis.T, dot(start.hessian, basis)))
    inverse = dot(axes / xp.where(guessed, xp.maximum(abs(curvatures), LEAST_CURVATURE), objective.size), axes.T)
    first = _Secant(
        start.x, blank.value, blank.gradient, inverse, blank.gradient, -blank.value, 2 * guessed + none, none
    )
    last = _repeat(xp, going, iterate, first)
    codes = [Status.NOT_FINITE, Status.CONVERGED, Status.ITERATION_LIMIT]
    status = xp.select([last.value == -jnp.inf, near(last), last.iterations >= limit], codes, Status.STALLED)
    back = xp.linalg.inv(objective.basis)
    hessian = -dot(back.T, dot(xp.nan_to_num(xp.linalg.pinv(xp.nan_to_num(last.inverse), hermitian=True)), back))
    return Search(blank._replace(x=last.x, value=last.value, hessian=hessian), status, last.iterations)


def _bfgs_step(xp: Any, basis: Array, last: _Secant, x: Array, value: Array, full: Array) -> _Secant:
    gradient, rounding = dot(basis.T, full), 500 * xp.finfo(x.dtype).eps * xp.abs(value)
    enough = last.value + 1e-4 * xp.sum(last.gradient * last.step) - rounding
    change = last.gradient - gradient
    curvature, moved = xp.sum(change * last.step), dot(last.inverse, change)
    scale = xp.where(last.accepted == 1, curvature / xp.sum(change * moved), 1.0)  # the first step shows the scale
    half = (
        xp.outer(last.step, (1 + scale * xp.sum(change * moved) / curvature) / 2 * last.step - scale * moved)
        / curvature
    )
    inverse = xp.where(curvature > 0, scale * last.inverse + half + half.T, last.inverse * (1 + (last.value > -np.inf)))
    step = dot(inverse, gradient)
    shortened = step / xp.maximum(xp.abs(step).max(), 1.0)
    taken = _Secant(x, value, gradient, inverse, shortened, xp.sum(gradient * step), last.accepted + 1, 0)
    better = xp.isfinite(value + gradient.sum()) & (value >= enough)
    return select(better, taken, last._replace(step=0.3 * last.step))._replace(iterations=last.iterations + 1)


def _without(xp: Any, basis: Array, held: Array) -> tuple[Array, Array]:
    """The basis with every direction that moves a held entry projected out, and the projection onto those."""

    def remove(so_far: tuple[Array, Array], entry: tuple[Array, Array]) -> tuple[Array, Array]:
        (basis, unused), row = so_far, so_far[0][entry[0]]
        projection = xp.where(entry[1], xp.outer(row, row) / xp.sum(row**2), 0.0)
        return basis - dot(basis, projection), unused + projection

    if isinstance(held, np.ndarray) and not held.any():
        return basis, 0 * basis
    basis, unused = in_turn(xp, remove, (basis, 0 * basis), (np.arange(len(basis)), held))
    return xp.where(held[:, None], 0.0, basis), unused


def _bounded_step(xp: Any, gradient: Array, curvatures: Array, radius: Array) -> Array:
    """Newton's step, damped until it is about as short as `radius` (Moré and Sorensen's iteration)."""

    def refine(damping: Array, _: Any) -> Array:
        step = gradient / (curvatures + damping)
        length = xp.linalg.norm(step)
        raised = damping + (length / radius - 1) * length**2 / xp.sum(step**2 / (curvatures + damping))
        return xp.where(length > radius, raised, damping)

    least = xp.max(xp.abs(gradient) / radius - curvatures, initial=0.0)
    return gradient / (curvatures + in_turn(xp, refine, least, (np.arange(6),)))
