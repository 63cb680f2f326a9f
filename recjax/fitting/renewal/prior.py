"""The normal priors on the renewal model's unconstrained vector."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from recjax.core import Array, Pytree
from recjax.core.compiling import in_batches, quickly_compiled
from recjax.model import Model, Unconstrained, group_count, is_link, positions_of, unflatten, values_at

_BATCH = 64


class Prior(Pytree):
    """Those of kappa and the links are on the cases caused at the rate `busy`. Build one with `of`.

    Attributes:
        scaling: 1 for those entries, and else 0.
        level: At the centre, the log of H at that rate, without them.
    """

    mapping: Unconstrained
    centre: Array
    widths: Array
    busy: float
    scaling: Array
    level: Array

    @classmethod
    def of(cls, mapping: Unconstrained, centre: Array, widths: Array, busy: float) -> Prior:
        """Call it with x64 enabled, as the methods too."""
        prior = cls(mapping, centre, widths, busy, scaling_of(mapping), 0.0)
        return prior._replace(level=prior._levels(centre[None])[0][0])

    def at(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density at each row, less a constant, and its gradient."""
        levels, slopes = self._levels(vectors)
        with np.errstate(all="ignore"):
            deviations = (vectors - self.centre + np.outer(levels - self.level, self.scaling)) / self.widths
            pulls = -deviations / self.widths
            return -np.sum(deviations**2, axis=1) / 2, pulls + (pulls @ self.scaling)[:, None] * slopes

    def axes(self) -> np.ndarray:
        """Columns that each move one prior by a standard deviation, near the centre."""
        return (np.eye(len(self.centre)) - np.outer(self.scaling, self._levels(self.centre[None])[1])) * self.widths

    def _levels(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, slopes = values_at(self.mapping, vectors * (1 - self.scaling))
        levels, gradients = in_batches(lambda batch: _level(batch, self.mapping.template, self.busy), rows, _BATCH)
        with np.errstate(all="ignore"):
            return levels, gradients[:, positions_of(self.mapping)] * slopes * (1 - self.scaling)


def scaling_of(mapping: Unconstrained) -> np.ndarray:
    """1 for kappa and the links, and else 0."""
    return np.array([name == "kappa" or is_link(mapping.template, name) for name in mapping.names], float)


@quickly_compiled
def _level(rows: Array, template: Model, busy: Array) -> tuple[Array, Array]:
    rates = busy * jnp.ones(max(group_count(template), 1))
    return jax.vmap(jax.value_and_grad(lambda row: jnp.log(unflatten(template, row).productivity(rates)).mean()))(rows)
