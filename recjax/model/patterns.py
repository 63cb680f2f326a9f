"""Patterns of the background in the plane: where the cases arise that no earlier case caused."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from recjax.core import Array
from recjax.data import projection, regions
from recjax.errors import InputError
from recjax.model import polygons
from recjax.model.part import Part, parameter
from recjax.model.spatial import Space, first_accepted

__all__ = ["Districts", "Pattern", "Smoothed"]

MISMATCH = 5e-3  # the share of the region's area by which that of a pattern may differ
EVEN = 0.02  # the share of a smoothed background that is spread evenly, for places without an earlier case
_AT_ONCE = 128  # places


class Pattern(Part):
    """Goes in `Model(pattern=...)`; `mu` stays the mean rate per unit area. A new one defines four methods."""

    def locate(self, location: Array) -> Array:
        """All that `density` needs to know of places of shape (..., 2). It must not depend on the parameters."""
        raise NotImplementedError

    def density(self, located: Array) -> Array:
        """The background there, relative to its mean over the region."""
        raise NotImplementedError

    def sample(self, key: Array, space: Space) -> Array:
        """The location of one background case."""
        raise NotImplementedError

    def covered(self) -> Array:
        """The area of the region for which it was made."""
        raise NotImplementedError

    def in_cells(self, edges: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """On the host, the mean density of each cell, of which a share is `inside`. By default from its centre."""
        return inside * np.asarray(_density(self, cell_centres(edges)))


class Districts(Pattern):
    """In each district, the background is in proportion to `weights` exp(`values` · `district_effects`).

    Build one with `Districts.of`.
    """

    sides: Array
    owners: Array
    areas: Array
    weights: Array
    values: Array = None
    district_effects: Array = parameter(
        default=None, meaning="change in the log background for each unit of a covariate"
    )

    @classmethod
    def of(
        cls,
        districts: Any,
        region: Any = None,
        *,
        population: str | None = None,
        density: str | None = None,
        covariates: Sequence[str] = (),
        centre: tuple[float, float] | None = None,
    ) -> Districts:
        """From GeoJSON or its path, with a feature for each district.

        Args:
            region: The model's, to which the districts are cut. They must cover it once, to within 0.5%. An overlap
                then goes to the smaller district, and a gap to the largest that it touches.
            population, density: The property that holds the people of a district, or those per unit of area.
            covariates: Properties whose effects are to be fitted.
            centre: If the districts are in degrees: `events.centre`.
        """
        shapes, properties = regions.features_of(districts)
        shapes = [regions.projected(shape, centre and projection.checked_centre(centre)) for shape in shapes]
        if population is not None and density is not None:
            raise InputError("Give the population of the districts or their density, not both.")
        weights = np.ones(len(shapes)) if (name := population or density) is None else _column(properties, name)
        if population is not None:
            weights /= [shape.area for shape in shapes]
        if not np.all(weights > 0):
            raise InputError(f"{name} must be above 0 in every district. Give empty ones a small number.")
        whole = regions.union(shapes) if region is None else regions.region_of(region)
        shapes = [shape.intersection(whole) for shape in shapes]
        if abs((share := sum(shape.area for shape in shapes) / whole.area) - 1) > MISMATCH:
            raise InputError(f"The districts add up to {share:.1%} of the region. They must cover it once.")
        if (share := regions.union(shapes).area / whole.area) < 1 - MISMATCH:
            raise InputError(
                f"The districts overlap, and cover only {share:.1%} of the region. They must cover it once."
            )
        shapes = regions.tiling(shapes, whole)
        areas = np.array([shape.area for shape in shapes])
        sides = [regions.sides_of(shape) for shape in shapes if shape.area > 0]
        owners = np.repeat(np.arange(len(sides)), [len(own) for own in sides])
        found = cls(np.concatenate(sides), owners, areas[areas > 0], weights[areas > 0])
        if names := [covariates] if isinstance(covariates, str) else list(covariates):
            values = np.column_stack([_column(properties, name) for name in names])[areas > 0]
            found = found._replace(values=values, district_effects=np.zeros(len(names)))
        return found

    def locate(self, location: Array) -> Array:
        return _in_batches(
            lambda places: polygons.owner_of(self.sides, jnp.asarray(self.owners, int), places), location
        )

    def density(self, located: Array) -> Array:
        return self._levels()[located]

    def sample(self, key: Array, space: Space) -> Array:
        district_key, place_key = jax.random.split(key)
        shares = self._levels() * self.areas
        own = jnp.asarray(self.owners, int) == jax.random.choice(district_key, len(shares), p=shares / shares.sum())
        corners = jnp.where(own[:, None], self.sides[:, 0], jnp.nan)
        low, high = jnp.nanmin(corners, axis=0), jnp.nanmax(corners, axis=0)
        sides = jnp.where(own[:, None, None], self.sides, low)
        return first_accepted(
            place_key,
            lambda key: jax.random.uniform(key, (2,), minval=low, maxval=high),
            lambda place: polygons.contains(sides, place) & space.contains(place),
        )

    def covered(self) -> Array:
        return self.areas.sum()

    def in_cells(self, edges: np.ndarray, inside: np.ndarray) -> np.ndarray:
        shapes = (regions.from_sides(np.asarray(self.sides)[self.owners == at]) for at in range(len(self.areas)))
        levels = np.asarray(self._levels())
        each = (level * regions.shares_inside(shape, edges) for level, shape in zip(levels, shapes, strict=True))
        return sum(each, np.zeros_like(inside))

    def _levels(self) -> Array:
        logs = jnp.log(self.weights)
        if self.district_effects is not None:
            logs += jnp.sum(self.values * self.district_effects, axis=-1)
        return jax.nn.softmax(logs + jnp.log(self.areas)) * self.covered() / self.areas


class Smoothed(Pattern):
    """Kernels of density (r² + width²)^(-3/2) about past background cases. `Smoothed()` asks a fit to estimate them.

    A place gets nothing from a kernel that is centred exactly on it, so no event's intensity includes its own.

    Attributes:
        weights: Scaled so that the sum of the kernels has a mass of 1 in the region, whose size is `area`.
    """

    centres: Array = None
    widths: Array = None
    weights: Array = None
    area: Array = None

    def locate(self, location: Array) -> Array:
        def add_up(places: Array) -> Array:
            squares = sum((places[..., axis, None] - self.centres[:, axis]) ** 2 for axis in (0, 1))
            kernels = self.weights * self.widths * lax.rsqrt(squares + self.widths**2) ** 3
            return jnp.sum(jnp.where(squares > (1e-6 * self.widths) ** 2, kernels, 0.0), axis=-1) / (2 * math.pi)

        return EVEN + (1 - EVEN) * self.covered() * _in_batches(add_up, location)

    def density(self, located: Array) -> Array:
        return located

    def sample(self, key: Array, space: Space) -> Array:
        def draw(key: Array) -> Array:
            centre_key, normal_key = jax.random.split(key)
            chosen = jax.random.choice(centre_key, len(self.weights), p=self.weights / self.weights.sum())
            normals = jax.random.normal(normal_key, (3,))  # the kernel is Cauchy's law in the plane
            return jnp.asarray(self.centres)[chosen] + jnp.asarray(self.widths)[chosen] * normals[:2] / abs(normals[2])

        which, even_key, key = jax.random.split(key, 3)
        even = jax.random.uniform(which) < EVEN
        return jnp.where(even, space.sample_uniform(even_key), first_accepted(key, draw, space.contains))

    def covered(self) -> Array:
        if self.centres is None:
            raise InputError("This Smoothed pattern is still to be estimated. Fit the model first, and use fit.model.")
        return self.area

    def in_cells(self, edges: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """A kernel that is narrower than a cell could fall between their centres, so its closed form is used."""
        sides = np.diff(edges)[:, 0]
        narrow, corners = self.widths < sides.max(), np.zeros((edges.shape[1],) * 2)
        for centre, width, weight in zip(self.centres[narrow], self.widths[narrow], self.weights[narrow], strict=True):
            x, y = (edges - centre[:, None]) / width
            corners += weight * np.arctan(np.outer(x, y) / np.sqrt(np.add.outer(1 + x**2, y**2)))
        masses = np.diff(np.diff(corners, axis=0), axis=1) / (2 * math.pi)
        wide = Pattern.in_cells(self._replace(weights=self.weights * ~narrow), edges, inside)
        return wide + inside * (1 - EVEN) * self.area * masses / sides.prod()


def cell_centres(edges: np.ndarray) -> np.ndarray:
    """Shape (cells, cells, 2)."""
    return np.stack(np.meshgrid(*(edges[:, 1:] + edges[:, :-1]) / 2, indexing="ij"), axis=-1)


_density = jax.jit(lambda pattern, places: pattern.density(pattern.locate(places)))


def _column(properties: list[dict[str, Any]], name: str) -> np.ndarray:
    try:
        values = np.array([float(one[name]) for one in properties])
    except (KeyError, TypeError, ValueError):
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        known = ", ".join(map(repr, properties[0])) or "none"
        raise InputError(f"Not every district has a number for {name!r}. The first one's properties are {known}.")
    return values


def _in_batches(function: Callable[[Array], Array], location: Array) -> Array:
    """Each place meets thousands of sides or centres, so only a few are held at once."""
    places = jnp.reshape(location, (-1, 2))
    if len(places) <= _AT_ONCE:
        return function(places).reshape(location.shape[:-1])
    batches = jnp.pad(places, [(0, -len(places) % _AT_ONCE), (0, 0)], mode="edge").reshape(-1, _AT_ONCE, 2)
    return lax.map(jax.checkpoint(function), batches).ravel()[: len(places)].reshape(location.shape[:-1])
