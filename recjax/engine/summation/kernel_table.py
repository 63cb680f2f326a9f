"""A kernel between pairs of events, with a bound on its tail."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from recjax.core import Array, Pytree, constant, fast_exp, fast_log, static
from recjax.engine.derivatives import weighted
from recjax.model import Model, growth_of
from recjax.model.kernels import Kernel
from recjax.model.part import off_limits
from recjax.model.spatial import Space, stretched_mass

_TABLE_LAGS = np.geomspace(1e-13, 1.05, 1024)  # as shares of the longest lag, 3% apart


def at_positive(function: Callable[[Array], Array], lag: Array) -> Array:
    """`function` where the lag is above 0, and 0 elsewhere. It never sees other lags, where derivatives may be NaN."""
    return jnp.where(lag > 0, function(jnp.where(lag > 0, lag, 1.0)), 0.0)


def as_sources(model: Model, locations: Array, marks: Array) -> Array:
    """The locations; and if the spread grows with the mark, its excess over the reference as one more coordinate."""
    if model.marks is None or growth_of(model) is None:
        return locations
    return jnp.concatenate([locations, jnp.asarray(marks - model.marks.reference)[..., None]], axis=-1)


def offsets_from(sources: Array | None, targets: Array | None) -> tuple[Array, ...] | None:
    """An array for each axis, from places as `as_sources` gives them to plain ones; and then any source's mark."""
    if sources is None or targets is None:
        return None
    axes = targets.shape[-1]
    columns = [targets[..., axis] - sources[..., axis] for axis in range(axes)]
    return tuple(columns + [sources[..., axis] for axis in range(axes, sources.shape[-1])])


class Spread(Pytree):
    """A spatial kernel, and the `growth` of the log of its area with the mark, or None."""

    space: Space
    growth: Array | None

    @classmethod
    def of(cls, model: Model) -> Spread | None:
        """None in time alone."""
        return None if model.space is None else cls(model.space, growth_of(model))

    def density(self, offsets: Array) -> Array:
        """At `offsets_from` sources."""
        if self.growth is None:
            return self.space.density(jnp.stack(offsets, axis=-1))
        shrink = fast_exp(-self.growth / 2 * offsets[-1])
        shrunk = jnp.stack([offset * shrink for offset in offsets[:-1]], axis=-1)
        return self.space.density(shrunk) * shrink**self.space.dimensions

    def mass(self, sources: Array) -> Array:
        """The share of their offspring that falls in the region."""
        if self.growth is None:
            return self.space.mass(sources)
        return stretched_mass(self.space, sources[..., :-1], jnp.exp(self.growth / 2 * sources[..., -1]))

    def sample(self, key: Array, source: Array) -> Array:
        """Where one of them falls."""
        if self.growth is None:
            return self.space.sample(key, source)
        return source[:-1] + jnp.exp(self.growth / 2 * source[-1]) * self.space.sample(key, 0 * source[:-1])

    def peak(self) -> Array:
        """At least the density, for any mark that gives a thousandth of the usual area or more."""
        return self.space.density(jnp.zeros(self.space.dimensions)) * (1 if self.growth is None else 1e3)


class Pairs(Pytree):
    """g(lag) f(offset); or with `survival`, the share of the delay's mass beyond the lag. Build one with `up_to`."""

    kernel: Kernel
    spread: Spread | None
    lags: Array
    bounds: Array
    survival: bool = static()

    @classmethod
    def up_to(cls, longest: Array, kernel: Kernel, spread: Spread | None = None, survival: bool = False) -> Pairs:
        """Tabulate the bound for lags up to `longest`."""
        lags, fixed = lax.stop_gradient(longest + 1e-30) * constant(_TABLE_LAGS), lax.stop_gradient((kernel, spread))
        peaks = 1 - off_limits(fixed[0]).cdf(lags) if survival else off_limits(fixed[0]).envelope(lags)
        peaks = lax.stop_gradient(peaks * (1 if fixed[1] is None else fixed[1].peak()))  # also what parts close over
        return cls(kernel, spread, lags, jnp.append(jnp.inf, 2 * lax.cummax(peaks, reverse=True)), survival)

    def __call__(self, lags: Array, offsets: Array | None) -> Array:
        in_time = at_positive((lambda lag: 1 - self.kernel.cdf(lag)) if self.survival else self.kernel.density, lags)
        return in_time if self.spread is None else in_time * self.spread.density(offsets)

    def bound(self, lag: Array) -> Array:
        """At least the value at any longer lag and any offset."""
        step = jnp.floor(fast_log(jnp.maximum(lag / self.lags[0], 0.5)) / np.log(_TABLE_LAGS[1] / _TABLE_LAGS[0]))
        return self.bounds[jnp.clip(step + 1, 0, len(self.lags)).astype(int)]

    def weighted(self, lags: Array, offsets: Array | None, weights: Array) -> Array:
        """The sum over sources, which lie on the first axis of all three."""
        bare = self._replace(lags=None, bounds=None)
        return weighted(lambda pairs, at: pairs(*at), bare, (lags, offsets), weights.reshape(len(weights), -1))
