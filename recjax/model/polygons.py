"""Geometry in JAX, on `sides` of shape (sides, 2, 2) with the inside on their left. Sides of no length are padding."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from recjax.core import Array, modes

_NEAR, _NEAR_NODES, _FAR_NODES = 6, 24, 4  # sides refined at a time; nodes on each half of one, and on the others
_WIDE = 0.7  # the range of u, in `mass`, beyond which a side needs refining
_TOUCHING = 1e-9  # of the polygon's size


def area(sides: Array) -> Array:
    """By the shoelace formula."""
    corners = sides - sides[0, 0]
    return _cross(corners[:, 0], corners[:, 1]).sum() / 2


def contains(sides: Array, location: Array) -> Array:
    """Whether each place lies in the closed polygon. NumPy arrays stay NumPy."""
    xp: Any = np if isinstance(sides, np.ndarray) and isinstance(location, np.ndarray) else jnp
    first, last = (sides[:, end] - location[..., None, :] for end in (0, 1))
    turn, slack = _cross(first, last), max(_TOUCHING, 4 * np.finfo(first.dtype).eps) * xp.abs(sides).max()
    winding = _crossings(first, last).sum(axis=-1)
    length = xp.sqrt(xp.sum((sides[:, 1] - sides[:, 0]) ** 2, axis=-1))
    touching = (xp.abs(turn) < slack * length) & (xp.sum(first * last, axis=-1) <= slack * length)
    return (winding != 0) | touching.any(axis=-1)


def owner_of(sides: Array, owners: Array, location: Array) -> Array:
    """Among polygons that tile a region, the one that holds each place: the one whose sides wind around it."""
    first, last = (sides[:, end] - location[..., None, :] for end in (0, 1))
    windings, along = _crossings(first, last), sides[:, 1] - sides[:, 0]
    # On a border none may, or two, and then the nearest side decides.
    share = jnp.clip(-jnp.sum(first * along, axis=-1) / jnp.maximum(jnp.sum(along**2, axis=-1), 1e-30), 0, 1)
    nearest = jnp.argmin(sum((first[..., axis] + share * along[:, axis]) ** 2 for axis in (0, 1)), axis=-1)
    return jnp.where(windings.sum(axis=-1) == 1, jnp.sum(windings * owners, axis=-1), owners[nearest])


def _crossings(first: Array, last: Array) -> Array:
    """1 for a side that passes the origin's right going up, and -1 going down."""
    turn, upward, downward = _cross(first, last), last[..., 1] > 0, first[..., 1] > 0
    return 1 * (upward & ~downward & (turn > 0)) - 1 * (downward & ~upward & (turn < 0))


def mass(sides: Array, location: Array, within: Callable[[Array], Array]) -> Array:
    """The share inside of a round kernel about each place, given its share `within` each distance.

    It is the signed sum over the triangles between the place and each side. A side's line passes at distance h. Its
    point h sinh(u) from the foot lies at distance h cosh(u), and subtends the angle du / cosh(u).
    `within` gets the shape of the places on its last axes.
    """
    along = sides[:, 1] - sides[:, 0]
    length = root(jnp.sum(along**2, axis=-1))
    along /= jnp.where(length > 0, length, 1.0)[:, None]
    first = sides[:, 0] - location[..., None, :]
    height, foot = _cross(first, along), jnp.sum(first * along, axis=-1)
    sign = jnp.where(height < 0, -1.0, 1.0)  # never 0: a triangle of no height still has a derivative
    height = sign * height + 1e-12 * length.max() * (sign * height < 1e-12 * length.max())
    low, high = jnp.arcsinh(foot / height), jnp.arcsinh((foot + length) / height)

    def triangles(sign: Array, height: Array, low: Array, high: Array, nodes: int) -> Array:
        sign, height, low, high = (jnp.moveaxis(each, -1, 0) for each in (sign, height, low, high))
        points, weights = (each.reshape(-1, *[1] * low.ndim) for each in np.polynomial.legendre.leggauss(nodes))
        rising = jnp.exp(low + (high - low) * (1 + points) / 2)
        stretch = (rising + 1 / rising) / 2
        angle, weights = jnp.arctan(jnp.sinh(high)) - jnp.arctan(jnp.sinh(low)), weights / stretch
        weights *= sign * angle / (2 * math.pi * weights.sum(axis=0))
        return jnp.sum(weights * within(height * stretch), axis=(0, 1))

    def in_halves(sign: Array, height: Array, low: Array, high: Array) -> Array:
        middle = jnp.clip(0.0, low, high)
        halves = zip((sign, height, low, middle), (sign, height, middle, high), strict=True)
        sign, height, low, high = (jnp.concatenate(pair, axis=-1) for pair in halves)
        return triangles(sign, height, low, high, _NEAR_NODES)

    def refine(so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        """The sides that look widest from each place, among those `left`."""
        total, left = so_far
        near = lax.top_k(jnp.where(left, high - low, -1.0).astype(jnp.float32), _NEAR)[1]
        total += in_halves(*(jnp.take_along_axis(each, near, axis=-1) for each in (sign * left, height, low, high)))
        return total, left & jnp.all(near[..., None] != np.arange(len(sides)), axis=-2)

    def while_wide(so_far: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], None]:
        return modes.reversibly_when(jnp.any(so_far[1] & (high - low > _WIDE)), refine, so_far), None

    if len(sides) <= _NEAR:
        return in_halves(sign, height, low, high)
    nothing = jnp.zeros(low.shape[:-1], low.dtype), jnp.ones(low.shape, bool)
    total, left = modes.scan(while_wide, nothing, jnp.arange(-(-len(sides) // _NEAR)))[0]
    return total + triangles(sign * left, height, low, high, _FAR_NODES)


def root(square: Array) -> Array:
    """A length from its square, with a derivative of 0 and not NaN at 0."""
    return jnp.where(square == 0, 0.0, jnp.sqrt(jnp.where(square == 0, 1.0, square)))


def _cross(left: Array, right: Array) -> Array:
    return left[..., 0] * right[..., 1] - left[..., 1] * right[..., 0]
