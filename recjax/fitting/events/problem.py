"""The likelihood of events as a function of one real vector, with starts for its search."""

import functools
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from recjax.core import Array, static
from recjax.data import Events
from recjax.engine.likelihood import expanded_log_likelihood, log_likelihood
from recjax.engine.recursion import scan, scoring
from recjax.fitting import optimiser, starts
from recjax.fitting.optimiser import Point, Problem
from recjax.model import Model, Unconstrained, area_of


def has_lanes(model: Model) -> bool:
    """Whether the lanes can carry a Hessian in all the model's parameters."""
    leaves, structure = jax.tree.flatten(model)
    return _has_lanes(structure, tuple((np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves))


@functools.lru_cache(256)
def _has_lanes(structure: Any, types: tuple[Any, ...]) -> bool:
    model = jax.tree.unflatten(structure, [np.ones(*one) for one in types])
    parameters = sum(map(np.size, jax.tree.leaves(model.params)))
    return scoring.suits_lanes(model, parameters, 2) and not scoring.needs_scan(model)


class EventProblem(Problem):
    """The log-likelihood of events."""

    mapping: Unconstrained
    events: Events
    integral: Literal["exact", "paper"] = static()

    def __call__(self, x: Array) -> Array:
        method: Any = "lanes" if self.in_lanes() else "auto" if scan.applies(self.mapping.template) else "scan"
        return log_likelihood(self.mapping.to_model(x), self.events, integral=self.integral, method=method)

    def in_lanes(self) -> bool:
        """Whether the lanes carry its Hessian."""
        return has_lanes(self.mapping.template)

    def point(self, x: Array, wanted: Array = True) -> Point:
        """In lanes, derivatives that are not `wanted` are skipped."""
        if not self.in_lanes():
            return super().point(x)

        def expanded(x: Array) -> Array:
            return expanded_log_likelihood(self.mapping.to_model(x), self.events, self.integral == "exact", wanted)

        return Point(x, *optimiser.derivatives(expanded, x))

    def grid(self) -> Array:
        """The ordinary candidates, the persistent ones, and the caller's own values."""
        kinds = self.candidates(starts.ORDINARY, 0.0), self.candidates(starts.PERSISTENT, 1.0)
        return jnp.concatenate([*kinds, self.given()[None]])

    def given(self) -> Array:
        """The vector of the caller's own values."""
        return self.mapping.to_vector()

    def model_at(self, x: Array) -> Model:
        """The model that a vector stands for."""
        return self.mapping.to_model(x)

    def fitted(self, vector: Array) -> Model:
        """The model of a vector from `estimate`."""
        return self.mapping.to_model(vector)

    def costly(self) -> bool:
        """Whether Hessians are too slow for every step of a search."""
        return False

    def screened(self, grid: Array) -> Array:
        """The values by which starts are ranked."""
        return lax.map(self, grid)

    def estimate(self, point: Point) -> tuple[Array, Array, Array]:
        """The log-likelihood at a maximum, the vector of `mapping` there, and its covariance."""
        return point.value, point.x, optimiser.covariance(self, point)

    def size(self) -> Array:
        return jnp.maximum(jnp.sum(self.events.count), 1).astype(float)

    def rate(self) -> Array:
        """Events per unit of time and area."""
        return self.size() / (jnp.sum(self.events.layout.duration) * area_of(self.mapping.template))

    def basis(self) -> Array:
        if self.mapping.template.coupling is not None:
            return jnp.eye(len(self.mapping.names))
        typical = self.mapping.to_vector(starts.matched(self.mapping.template, self.rate(), 0.5, self.gap()))
        return starts.basis(
            self.mapping, typical, self.rate(), jnp.min(self.events.start), jnp.max(self.events.layout.duration)
        )

    def gap(self) -> Array:
        """The mean time between events."""
        return jnp.sum(self.events.layout.duration) / self.size()

    def longest_delay(self) -> Array:
        """The longest that the data could show. In space, long delays are costly, and unlikely."""
        gaps = 3000.0 if self.mapping.template.space is None else 100.0
        return jnp.clip(jnp.max(self.events.count) / 4, 1.0, gaps) * self.gap()

    def candidates(self, ratios: tuple[float, ...], alpha: float) -> Array:
        """Starts with these branching ratios."""
        return starts.candidates(self.mapping, self.rate(), 0.003 * self.gap(), self.longest_delay(), ratios, alpha)
