"""A normal law of the latent variables whose cost grows only in proportion to the groups.

The groups depend on each other through a few standard normal factors z alone:

    own = mean.own + loading z + a normal of `covariance`, apart for each group;    common = mean.common + root z
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from recjax.core.elementary import kept
from recjax.renewal.latent import Drift, Latent

JITTER = 1e-12  # on variances that may be 0


class Belief(NamedTuple):
    """Of shapes (variables, variables, groups), (variables, factors, groups) and (factors, factors)."""

    mean: Latent
    covariance: Array
    loading: Array
    root: Array

    @classmethod
    def independent(cls, variances: Latent, groups: int) -> Belief:
        """With means of 0."""
        size = len(variances.own)
        factors = len(variances.common)
        return cls(
            Latent(jnp.zeros((size, groups)), jnp.zeros(factors)),
            jnp.eye(size)[..., None] * variances.own * jnp.ones(groups),
            jnp.zeros((size, factors, groups)),
            jnp.eye(factors) * jnp.sqrt(variances.common + JITTER),
        )

    def with_sum(self, weights: Array) -> Array:
        """The covariance, given z, of each variable with a weighted sum of the groups' own."""
        return kept(jnp.sum(self.covariance * weights, axis=1))

    def loading_of(self, weights: Latent) -> Array:
        """Shape (factors, groups): that of a weighted sum of all variables."""
        through_own = jnp.sum(weights.own[:, None] * self.loading, axis=0)
        return kept(through_own + jnp.sum(weights.common[:, None] * self.root[..., None], axis=0))

    def assigned(self, index: int, weights: Latent, mean: Array | float = 0.0) -> Belief:
        """With one variable replaced by `mean` plus the weighted sum of all deviations from their means."""
        new = np.eye(len(self.covariance))[index][:, None]
        across = self.with_sum(weights.own)
        row = (1 - new) * across + new * jnp.sum(weights.own * across, axis=0) / 2
        return self._replace(
            mean=self.mean._replace(own=(1 - new) * self.mean.own + new * mean),
            covariance=outer(1 - new, 1 - new) * self.covariance + outer(new, row) + outer(row, new),
            loading=(1 - new[:, None]) * self.loading + new[:, None] * self.loading_of(weights),
        )

    def moved(self, z: Array) -> Belief:
        """With the factors' mean at `z` instead of 0."""
        own = self.mean.own + jnp.sum(self.loading * z[:, None], axis=1)
        return self._replace(mean=Latent(kept(own), self.mean.common + jnp.sum(self.root * z, axis=1)))

    def rotated(self, axes: Array) -> Belief:
        """With z replaced by `axes` times new standard normal factors."""
        loading = jnp.sum(self.loading[:, :, None] * axes[..., None], axis=1)
        return self._replace(loading=kept(loading), root=product(self.root, axes))

    def drifted(self, drift: Drift) -> Belief:
        """Equation 8. What the new common variables do not show of the old z is left to each group alone."""
        stays, added = drift
        mean = Latent(stays.own * self.mean.own, stays.common[:, 0] * self.mean.common)
        covariance = outer(stays.own, stays.own) * self.covariance + np.eye(len(stays.own))[..., None] * added.own
        found = Belief(mean, covariance, stays.own[:, None] * self.loading, stays.common * self.root)
        if not len(self.root):
            return found
        common = product(found.root, found.root.T) + np.eye(len(self.root)) * (added.common + JITTER)
        axes = inverse_root(common)[0]
        shown = found.rotated(product(found.root.T, axes))
        covariance += squared(found.loading) - squared(shown.loading)
        return Belief(mean, kept(covariance), shown.loading, product(common, axes))


def outer(left: Array | np.ndarray, right: Array | np.ndarray) -> Array:
    """In each group."""
    return left[:, None] * right  # type: ignore[return-value]


def squared(columns: Array, weights: Array | float = 1.0) -> Array:
    """The weighted sum of the outer products of `columns`, which have the shape (variables, columns, groups)."""
    return jnp.sum((weights * columns)[:, None] * columns, axis=2)


def product(left: Array, right: Array) -> Array:
    """Of two small matrices, in a form that fuses with its neighbours."""
    return kept(jnp.sum(left[:, :, None] * right, axis=1))


def inverse_root(matrix: Array) -> tuple[Array, Array]:
    """W with Wᵀ `matrix` W = I, and the matrix's log determinant. A call to LAPACK would cost more."""
    size = len(matrix)
    table = jnp.concatenate([matrix, np.eye(size)])
    for index in range(size - 1):
        row = table[index] * (np.arange(size) > index)
        table = (table * table[index, index] - table[:, index, None] * row) / table[index, index]
    pivots = abs(jnp.sum(table[:size] * np.eye(size), axis=0))
    return table[size:] / jnp.sqrt(pivots), jnp.log(pivots).sum()
