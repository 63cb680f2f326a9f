"""Space: the region, the background's density over it, and where a case's offspring fall."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from recjax.core import Array, fast_exp, fast_log, integrate, is_traced, modes
from recjax.data import regions
from recjax.errors import InputError
from recjax.model import polygons
from recjax.model.part import Declaration, Part, parameter

__all__ = ["Exponential", "Gaussian", "Isotropic", "PowerLaw", "Space", "Uniform"]


class Space(Part):
    """A spatial kernel on a region. Offspring that fall outside the region are lost, in likelihood and simulation.

    Attributes:
        region: [x0, x1] for an interval, or [[x0, x1], [y0, y1]] for a rectangle. Or a polygon, which may have holes
            and islands: GeoJSON or its path, a shapely geometry, or an array of corners. Or a list of polygons, as a
            zone for each group. The field then keeps their bounding box.
        background: Positive weights on equal cells, of shape (nx,) or (nx, ny), or None for a uniform background.
            They are scaled to a mean of 1, so `mu` stays the mean rate per unit area.
        border: A polygon's sides, which `region` sets. `outline()` gives them as a shapely geometry.
    """

    region: Array = dataclasses.field(kw_only=True)
    background: Array | None = dataclasses.field(default=None, kw_only=True)
    border: Array | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if (border := _border(self.region)) is not None:
            corners = border.reshape(-1, 2)
            object.__setattr__(self, "border", border)
            object.__setattr__(self, "region", np.column_stack([corners.min(axis=0), corners.max(axis=0)]))
        try:
            region = jnp.asarray(self.region) if is_traced(self.region) else np.array(self.region, float)
        except (TypeError, ValueError):
            region = np.empty(0)
        if region.shape not in ((2,), (1, 2), (2, 2)):
            raise InputError(f"region must be [x0, x1], [[x0, x1], [y0, y1]] or a polygon; got {self.region!r}.")
        object.__setattr__(self, "region", region.reshape(-1, 2))
        super().__post_init__()
        if self.border is not None and not is_traced((self.border, region)):  # which `dataclasses.replace` hands on
            corners = np.reshape(self.border, (-1, 2))
            if region.shape != (2, 2) or not np.allclose(region.T, [corners.min(axis=0), corners.max(axis=0)]):
                object.__setattr__(self, "border", None)

    def check(self) -> None:
        if not is_traced(self.region) and not (np.isfinite(self.region).all() and np.all(self._sides() > 0)):
            raise InputError(f"region must have finite, rising limits; got {self.region.tolist()}.")
        if self.background is not None and np.ndim(self.background) != self.dimensions:
            raise InputError(f"The background grid must have {self.dimensions} axes, like the region.")
        if self.border is not None and self.background is not None:
            raise InputError("A background grid needs a rectangle. In a polygon, give the model a pattern.")
        if self.border is not None and type(self).mass not in (Isotropic.mass, Gaussian.mass, Uniform.mass):
            raise InputError(f"{type(self).__name__} has a mass of its own, for a rectangle. Make it Isotropic.")
        weights = 1.0 if self.background is None or is_traced(self.background) else self.background
        if not np.all(np.isfinite(weights) & (weights > 0)):
            raise InputError("The background grid must be finite and above 0. Give empty cells a small weight.")

    def density(self, offset: Array) -> Array:
        """The kernel at displacements of shape (..., dimensions). It is largest at 0."""
        raise NotImplementedError

    def mass(self, location: Array) -> Array:
        """The share of the offspring of cases at `location` that falls inside the region."""
        raise NotImplementedError

    def sample(self, key: Array, location: Array) -> Array:
        """Where one offspring of a case at `location` falls, inside the region or not."""
        raise NotImplementedError

    @property
    def dimensions(self) -> int:
        """1 on a line and 2 in the plane."""
        return self.region.shape[-2]

    @property
    def area(self) -> Array:
        """The length or the area of the region."""
        return self._sides().prod() if self.border is None else polygons.area(self.border.reshape(-1, 2, 2))

    def outline(self) -> Any:
        """The region in the plane, as a shapely geometry."""
        return regions.region_of(self.region) if self.border is None else regions.from_sides(np.asarray(self.border))

    def contains(self, location: Array) -> Array:
        """Whether locations of shape (..., dimensions) lie in the closed region."""
        if self.border is not None:
            return polygons.contains(self.border.reshape(-1, 2, 2), location)
        return ((location >= self.region[:, 0]) & (location <= self.region[:, 1])).all(axis=-1)

    def background_density(self, location: Array) -> Array:
        """The background at `location` relative to its mean over the region."""
        if self.background is None:
            return jnp.ones(location.shape[:-1])
        cells = np.array(self.background.shape)
        cell = jnp.clip(jnp.floor((location - self.region[:, 0]) / self._sides() * cells).astype(int), 0, cells - 1)
        return jnp.asarray(self.background)[tuple(jnp.moveaxis(cell, -1, 0))] / self.background.mean()

    def sample_uniform(self, key: Array) -> Array:
        """One location, uniform over the region."""

        def in_box(key: Array) -> Array:
            return self.region[:, 0] + self._sides() * jax.random.uniform(key, (self.dimensions,))

        return in_box(key) if self.border is None else first_accepted(key, in_box, self.contains)

    def sample_background(self, key: Array) -> Array:
        """The location of one background case."""
        if self.background is None:
            return self.sample_uniform(key)
        cell_key, within_key = jax.random.split(key)
        index = jax.random.choice(cell_key, self.background.size, p=self.background.ravel() / self.background.sum())
        cell = jnp.stack(jnp.unravel_index(index, self.background.shape))
        position = (cell + jax.random.uniform(within_key, (self.dimensions,))) / np.array(self.background.shape)
        return self.region[:, 0] + self._sides() * position

    def _sides(self) -> Array:
        return self.region[:, 1] - self.region[:, 0]


class Uniform(Space):
    """Offspring fall anywhere in the region with equal probability, as in the paper's Figure 1."""

    def density(self, offset: Array) -> Array:
        return jnp.ones(offset.shape[:-1]) / self.area

    def mass(self, location: Array) -> Array:
        return jnp.ones(location.shape[:-1])

    def sample(self, key: Array, location: Array) -> Array:
        return self.sample_uniform(key)


class Isotropic(Space):
    """A kernel that depends on distance alone. A new one defines `density`, `within` and `sample_distance`."""

    def within(self, distance: Array) -> Array:
        """The share of offspring within `distance` of their parent."""
        raise NotImplementedError

    def sample_distance(self, key: Array) -> Array:
        """The distance of one offspring from its parent."""
        raise NotImplementedError

    def mass(self, location: Array) -> Array:
        if self.border is not None:
            return polygons.mass(self.border.reshape(-1, 2, 2), location, self.within)
        to_sides = jnp.stack([location - self.region[:, 0], self.region[:, 1] - location], axis=-1)
        if self.dimensions == 1:
            return self.within(to_sides).sum(axis=(-2, -1)) / 2
        # The location cuts the rectangle into eight right triangles. In one with legs a and b, the point of the far
        # side at height a sinh(u) lies at distance a cosh(u), and du / cosh(u) is the angle that it subtends.
        to_sides = jnp.where(to_sides < 0, 0.0, to_sides) + 1e-12 * self._sides()[:, None]
        near, far = to_sides[..., :, :, None], to_sides[..., ::-1, None, :]
        angles = integrate(lambda u: self.within(near * jnp.cosh(u)) / jnp.cosh(u), 0.0, jnp.arcsinh(far / near), 48)
        return angles.sum(axis=(-3, -2, -1)) / (2 * math.pi)

    def sample(self, key: Array, location: Array) -> Array:
        distance_key, direction_key = jax.random.split(key)
        angle = jax.random.uniform(direction_key, maxval=2 * math.pi)
        direction = jnp.stack([jnp.cos(angle), jnp.sin(angle)])
        return location + self.sample_distance(distance_key) * (
            direction if self.dimensions == 2 else jnp.sign(direction[:1])
        )


class Gaussian(Space):
    """Each coordinate of the displacement is normal with standard deviation `sigma`."""

    sigma: Array = parameter(0, space=1, meaning="standard deviation of each coordinate of the spread")

    def density(self, offset: Array) -> Array:
        variance = self.sigma**2
        return jnp.exp(-_squared(offset) / (2 * variance)) / (2 * math.pi * variance) ** (self.dimensions / 2)

    def mass(self, location: Array) -> Array:
        if self.border is not None:
            return polygons.mass(self.border.reshape(-1, 2, 2), location, self.within)
        upper, lower = (special.erf((self.region[:, k] - location) / (math.sqrt(2) * self.sigma)) for k in (1, 0))
        return jnp.prod((upper - lower) / 2, axis=-1)

    def within(self, distance: Array) -> Array:
        """The share of offspring within `distance` of their parent."""
        scaled = distance / (math.sqrt(2) * self.sigma)
        return special.erf(scaled) if self.dimensions == 1 else -jnp.expm1(-(scaled**2))

    def sample(self, key: Array, location: Array) -> Array:
        return location + self.sigma * jax.random.normal(key, (self.dimensions,))


class Exponential(Isotropic):
    """The density is exp(-beta_s r) times beta_s / 2 on a line, and times beta_s² / 2π in the plane."""

    beta_s: Array = parameter(0, space=-1, meaning="rate at which transmission falls with distance")

    def density(self, offset: Array) -> Array:
        peak = self.beta_s / 2 if self.dimensions == 1 else self.beta_s**2 / (2 * math.pi)
        return peak * jnp.exp(-self.beta_s * polygons.root(_squared(offset)))

    def within(self, distance: Array) -> Array:
        scaled = self.beta_s * distance
        return -jnp.expm1(-scaled) - (self.dimensions - 1) * scaled * jnp.exp(-scaled)

    def sample_distance(self, key: Array) -> Array:
        return jax.random.exponential(key, (self.dimensions,)).sum() / self.beta_s


class PowerLaw(Isotropic):
    """The density is proportional to (r² + radius²)^(-q), with q above 1/2 on a line and above 1 in the plane."""

    radius: Array = parameter(0, space=1, meaning="distance beyond which the power-law decay sets in")
    q: Array = parameter(1, meaning="exponent of the decay with squared distance")

    def declarations(self) -> dict[str, Declaration]:
        declared = super().declarations()
        return declared | {"q": declared["q"]._replace(lower=self.dimensions / 2)}

    def density(self, offset: Array) -> Array:
        peak = (
            self._line_constant() / self.radius if self.dimensions == 1 else (self.q - 1) / (math.pi * self.radius**2)
        )
        return peak * fast_exp(-self.q * fast_log(1 + _squared(offset) / self.radius**2))

    def within(self, distance: Array) -> Array:
        if self.dimensions == 2:
            return 1 - fast_exp((1 - self.q) * fast_log(jnp.asarray(1 + (distance / self.radius) ** 2)))
        # Student's t, by quadrature because `betainc` has no derivative in q. Past `limit` the integrand is nil.
        limit = jax.lax.stop_gradient(jnp.arccosh(jnp.exp(jnp.minimum(40 / (2 * self.q - 1), 80.0))))
        top = jnp.minimum(jnp.arcsinh(distance / self.radius), limit)
        return 2 * self._line_constant() * integrate(lambda u: jnp.cosh(u) ** (1 - 2 * self.q), 0.0, top, 48)

    def sample_distance(self, key: Array) -> Array:
        if self.dimensions == 2:
            return self.radius * jnp.sqrt(jnp.expm1(jax.random.exponential(key) / (self.q - 1)))
        return self.radius * jnp.abs(jax.random.t(key, 2 * self.q - 1)) / jnp.sqrt(2 * self.q - 1)

    def _line_constant(self) -> Array:
        return jnp.exp(special.gammaln(self.q) - special.gammaln(self.q - 0.5)) / math.sqrt(math.pi)


def stretched_mass(space: Any, location: Array, stretch: Array) -> Array:
    """`space.mass`, if the kernel at each location is `stretch` times as wide."""
    if space.dimensions == 1:
        to_ends = location[..., 0] - space.region[0, 0], space.region[0, 1] - location[..., 0]
        return sum(space.within(jnp.where(gap < 0, -gap, gap) / stretch) for gap in to_ends) / 2
    corners = jnp.stack([space.region[0][np.array([0, 1, 1, 0])], space.region[1][np.array([0, 0, 1, 1])]], axis=1)
    sides = jnp.stack([corners, jnp.roll(corners, -1, axis=0)], axis=1) if space.border is None else space.border
    return polygons.mass(sides.reshape(-1, 2, 2), location, lambda distance: space.within(distance / stretch))


def first_accepted(key: Array, draw: Callable[[Array], Array], accepts: Callable[[Array], Array]) -> Array:
    """Rejection sampling. A draw that is no number ends it too."""
    return modes.while_loop(
        lambda last: ~accepts(last[1]) & ~jnp.isnan(last[1]).any(),
        lambda last: (last[0] + 1, draw(jax.random.fold_in(key, last[0]))),
        (1, draw(jax.random.fold_in(key, 0))),
    )[1]


def _squared(offset: Array) -> Array:
    """Written out, since XLA hands a sum over so short an axis to a library, at several times the cost."""
    return sum(offset[..., axis] ** 2 for axis in range(offset.shape[-1]))


def _border(region: Any) -> np.ndarray | None:
    """None for an interval or a rectangle. Zones are on a first axis, padded to one number of sides."""
    if isinstance(region, list | tuple) and region and all(map(_is_polygon, region)):
        shapes = [regions.region_of(zone) for zone in region]
        each = [regions.sides_of(shape) for shape in shapes]
        most = max(map(len, each))
        zones = np.stack([np.concatenate([one, np.broadcast_to(one[0, 0], (most - len(one), 2, 2))]) for one in each])
        if regions.from_sides(zones).area < 0.999 * sum(shape.area for shape in shapes):
            raise InputError("The zones overlap. Give each place to one of them.")
        return zones
    return regions.sides_of(regions.region_of(region)) if _is_polygon(region) else None


def _is_polygon(region: Any) -> bool:
    if regions.is_shape(region):
        return True
    listed = isinstance(region, list | tuple) or np.ndim(region) == 2
    return listed and len(region) > 2 and not is_traced(region) and np.ndim(region[0]) == 1
