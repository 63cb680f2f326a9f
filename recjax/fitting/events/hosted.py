"""A problem whose search runs in Python, so that only the likelihood and the starts have to be compiled."""

from __future__ import annotations

from typing import ClassVar

import jax
import numpy as np

from recjax.core import Array
from recjax.core.compiling import quickly_compiled
from recjax.engine.host import model_at
from recjax.fitting import optimiser
from recjax.fitting.events.problem import EventProblem
from recjax.fitting.optimiser import Point, Problem
from recjax.model import Model, Unconstrained


class Hosted(Problem):
    """Stands for `inner` in `search.searched`. Build one with `of`."""

    inner: EventProblem
    steps: Array
    origins: Array
    events: Array  # their number
    on_host: ClassVar[bool] = True

    @classmethod
    def of(cls, problem: EventProblem) -> Hosted:
        """The events go to the device once."""
        inner = jax.device_put(problem)
        return cls(inner, *jax.device_get(_starts(inner)))

    @property
    def mapping(self) -> Unconstrained:
        return self.inner.mapping

    def grid(self) -> Array:
        return self.origins

    def screened(self, grid: Array) -> Array:
        if self.inner.in_lanes():
            return np.array([_in_lanes(self.inner, x, np.False_).value for x in grid])
        return np.asarray(_screened(self.inner, grid))

    def point(self, x: Array) -> Point:
        return jax.device_get(_in_lanes(self.inner, x, np.True_) if self.inner.in_lanes() else _point(self.inner, x))

    def slope(self, x: Array) -> tuple[Array, Array]:
        return jax.device_get(_slope(self.inner, x))

    def unvisited(self, x: Array) -> Point:
        return self.inner.unvisited(x)

    def estimate(self, point: Point) -> tuple[Array, Array, Array]:
        if point.natural is None:  # the search ran in the coordinates of the result
            return point.value, point.x, optimiser.covariance(self, point)
        return jax.device_get(_estimate(self.inner, point))

    def fitted(self, vector: Array) -> Model:
        return model_at(self.mapping, vector)

    def basis(self) -> Array:
        return self.steps

    def size(self) -> Array:
        return self.events

    def costly(self) -> bool:
        return self.inner.costly()

    def tolerance(self) -> float:
        return self.inner.tolerance()


_starts = quickly_compiled(lambda problem: (problem.basis(), problem.grid(), problem.size()))
_estimate = quickly_compiled(lambda problem, point: problem.estimate(point))
_in_lanes = quickly_compiled(lambda problem, x, wanted: problem.point(x, wanted))
_point = quickly_compiled(lambda problem, x: problem.point(x), vectorised=True)
_slope = quickly_compiled(lambda problem, x: problem.slope(x), vectorised=True)
_screened = quickly_compiled(lambda problem, grid: problem.screened(grid), vectorised=True)
