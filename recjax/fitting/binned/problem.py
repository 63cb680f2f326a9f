"""The likelihood of counts, with derivatives from differences between lanes.

Automatic second derivatives of the filter take ten times as long to compile and fifty times as long to run. A stencil
of plain evaluations fills the vector lanes instead, and one compiled filter then serves every choice of free
parameters. Its steps are a small share of a standard error along each principal axis, so errors stay near 1e-5.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from recjax.core import Array, is_traced, static
from recjax.data import Counts
from recjax.engine.binned import filtering, noise
from recjax.engine.binned.chain import chain_of
from recjax.engine.binned.filtering import Periods, Track
from recjax.engine.host import in_float64
from recjax.fitting import stencil
from recjax.fitting.optimiser import Point, Problem
from recjax.fitting.result import Fit
from recjax.model import (
    Model,
    Unconstrained,
    from_real,
    limits_of,
    positions_of,
    productivities,
    to_real,
    unflatten,
    values_of,
)

LANES = 16
FASTEST = 24.0  # decay times in a typical period. Past this the cost grows, and counts no longer show the delay.


class CountProblem(Problem):
    """The vector holds the model's free parameters and then those of `Noise`. Call its methods with x64 enabled.

    Attributes:
        values: All the template's parameters, as from `flatten`.
        axes: Columns about one standard error long.
        weight: A factor on the log-likelihood, below 1 where the model's own intervals would be too narrow.
        moving: Which entries the profile may change.
    """

    mapping: Unconstrained
    values: Array
    periods: Periods
    axes: Array
    weight: Array
    moving: tuple[bool, ...] = static()

    @classmethod
    def of(cls, mapping: Unconstrained, periods: Periods) -> CountProblem:
        """Hawkes is run as the power law at alpha = 0, so that the two share compiled code."""
        model = in_float64(mapping.template)
        if type(model.productivity) is productivities.Constant:
            power_law = productivities.PowerLaw(1.0, 0.0)._replace(kappa=model.params["kappa"], alpha=np.zeros(()))
            model = model._replace(productivity=power_law)
        size = len(mapping.names) + noise.SIZE
        values = values_of(model)
        return cls(mapping._replace(template=model), values, periods, np.eye(size), 1.0, (True,) * size)

    def rows(self, vectors: Array) -> tuple[Array, Array]:
        """The parameters and the noise of each vector."""
        free, xp = len(self.mapping.names), jnp if is_traced(vectors) else np
        source = np.arange(len(self.values))
        source[positions_of(self.mapping)] = len(source) + np.arange(free)
        with np.errstate(over="ignore"):
            natural = from_real(vectors[:, :free], *limits_of(self.mapping))
        return xp.hstack([xp.tile(self.values, (len(vectors), 1)), natural])[:, source], vectors[:, free:]

    def track(self, vectors: np.ndarray, pick: Callable[[Track], Any] = lambda track: track) -> Any:
        """What `pick` takes from the filter's output, with one lane for each vector."""
        pieces, length = [], int(self.periods.length)
        for first in range(0, len(vectors), LANES):
            some = vectors[first : first + LANES]
            rows = self.rows(np.pad(some, [(0, LANES - len(some)), (0, 0)], mode="edge"))
            track = filtering.run(self.mapping.template, *rows, self.periods)
            pieces.append(pick(jax.tree.map(lambda leaf: np.asarray(leaf)[:length], track)))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1)[..., : len(vectors)], *pieces)

    def scores(self, vectors: Array) -> Array:
        """The log chance of each period, of shape (periods, vectors)."""
        if is_traced((self, vectors)):
            return filtering.run(self.mapping.template, *self.rows(vectors), self.periods).score
        return self.track(vectors, lambda track: track.score)

    def offspring(self, x: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """H at one rate for each period."""
        padded = np.pad(rates, (0, len(self.periods.rows.count) - len(rates)), mode="edge")
        return np.asarray(_offspring(self.mapping.template, self.rows(x[None])[0][0], padded))[: len(rates)]

    def pace(self, vectors: Array) -> Array:
        """The kernel's decay times in a typical period."""
        values, count = self.rows(vectors)[0], len(vectors)
        if is_traced(values):
            return _speeds(self.mapping.template, values) * self.periods.typical
        padded = np.pad(values, [(0, -count % (4 * LANES)), (0, 0)], mode="edge")
        return np.asarray(_speeds(self.mapping.template, padded))[:count] * self.periods.typical

    def differences(self, x: Array, axes: Array) -> tuple[Array, Array, Array, Array]:
        """The value; the gradient and Hessian along the columns of `axes`; and each period's own gradient."""
        xp = jnp if is_traced((self, x)) else np

        def terms_at(vectors: Array) -> Array:
            barrier = 10 * xp.log(xp.maximum(self.pace(vectors) / FASTEST, 1.0)) ** 3
            return xp.vstack([self.scores(vectors), -barrier - noise.penalty(vectors[:, -noise.SIZE :].T)])

        value, gradient, hessian, slopes = stencil.differences(terms_at, x, axes, xp)
        return value, gradient, hessian, slopes[:-1]

    def point(self, x: Array) -> Point:
        moving = np.array(self.moving)
        value, gradient, hessian, _ = self.differences(x, self.axes[:, moving])
        inverse = jnp.linalg.inv(self.axes)[moving]
        hessian = inverse.T @ hessian @ inverse - np.diag(~moving * 1.0)
        return Point(x, self.weight * value, self.weight * gradient @ inverse, self.weight * hessian)

    def basis(self) -> Array:
        return 3 * self.axes

    def size(self) -> Array:
        return 1e7  # sets the solver's allowance for rounding, which differences make about 1e-6


def fitted_problem(fit: Fit, counts: Counts) -> tuple[CountProblem, np.ndarray]:
    """The counts as a problem, and the fit's vector. Other methods have no noise."""
    mapping = Unconstrained(fit.model, fit.free)
    x = to_real(np.array([fit.params[name] for name in fit.free]), *limits_of(mapping))
    x = np.array(fit.details.get("vector", np.pad(x, (0, noise.SIZE))))
    return CountProblem.of(mapping, Periods.of(counts, fit.details.get("period"))), x


@jax.jit
def _speeds(template: Model, values: Array) -> Array:
    return jax.vmap(lambda row: chain_of(unflatten(template, row).kernel).speed)(values)


@jax.jit
def _offspring(template: Model, values: Array, rates: Array) -> Array:
    return unflatten(template, values).productivity(rates)
