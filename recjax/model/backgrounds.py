"""Background rates μ(t): the cases that no earlier case caused."""

import jax.numpy as jnp
import numpy as np

from recjax.core import Array, is_traced, solve_increasing
from recjax.errors import InputError
from recjax.model.part import Part, parameter

__all__ = ["Background", "Constant", "Covariates", "Seasonal"]


class Background(Part):
    """A new background defines `rate` and `integral`, both proportional to a parameter `mu`."""

    def rate(self, time: Array) -> Array:
        """μ(t), elementwise."""
        raise NotImplementedError

    def integral(self, start: Array, duration: Array) -> Array:
        """∫ μ(t) dt over [start, start + duration], elementwise."""
        raise NotImplementedError

    def waiting_time(self, start: Array, mass: Array) -> Array:
        """The duration over which `integral` reaches `mass`. Inverting needs no bound on the rate."""
        return solve_increasing(lambda duration: self.integral(start, duration), mass, mass / self.rate(start))

    def domain(self) -> tuple[Array, Array]:
        """The times at which the rate is known."""
        return -np.inf, np.inf


class Constant(Background):
    """μ(t) = mu."""

    mu: Array = parameter(0, closed=True, time=-1, meaning="rate of cases that no earlier case caused")

    def rate(self, time: Array) -> Array:
        return self.mu * jnp.ones_like(time, float)

    def integral(self, start: Array, duration: Array) -> Array:
        return self.mu * duration

    def waiting_time(self, start: Array, mass: Array) -> Array:
        return mass / self.mu


class Seasonal(Background):
    """μ(t) = mu exp(Σ_k cos[k] cos(2π(k+1)t / period) + sin[k] sin(2π(k+1)t / period)).

    The integral uses the rate's Fourier series, to 1e-12 while each harmonic's amplitude is below 8.

    >>> Seasonal(mu=0.1, period=365.25, cos=[0.5], sin=[0.0]).rate(0.0).round(3)
    Array(0.165, dtype=...)
    """

    mu: Array = parameter(0, closed=True, time=-1, meaning="geometric mean rate of cases that no earlier case caused")
    period: Array
    cos: Array = parameter(default=(0.0,), meaning="seasonal cosine term of the log background")
    sin: Array = parameter(default=(0.0,), meaning="seasonal sine term of the log background")

    def check(self) -> None:
        if np.ndim(self.cos) != 1 or np.shape(self.cos) != np.shape(self.sin) or not np.size(self.cos):
            raise InputError("cos and sin must be lists of the same length, with one number for each harmonic.")
        if not is_traced(self.period) and not 0 < self.period < np.inf:
            raise InputError(f"period must be finite and above 0; got {self.period}.")

    def rate(self, time: Array) -> Array:
        cycles = jnp.asarray(time) / self.period
        return self._at_phase(cycles - jnp.floor(cycles))

    def integral(self, start: Array, duration: Array) -> Array:
        points = 64 * len(self.cos)
        phases, orders = np.arange(points) / points, np.arange(1, points // 2)
        rates, angles = self._at_phase(phases), 2 * np.pi * np.outer(phases, orders)
        cosines, sines = (
            jnp.matmul(rates, wave(angles), precision="highest") * 2 / points for wave in (np.cos, np.sin)
        )
        cycles = jnp.asarray(duration / self.period)[..., None]
        middle = 2 * np.pi * orders * ((jnp.asarray(start / self.period)[..., None] + cycles / 2) % 1)
        waves = (cosines * jnp.cos(middle) + sines * jnp.sin(middle)) * jnp.sin(np.pi * orders * (cycles % 2))
        return rates.mean() * duration + self.period * jnp.sum(waves / (np.pi * orders), axis=-1)

    def _at_phase(self, phase: Array) -> Array:
        angles = 2 * np.pi * jnp.asarray(phase)[..., None] * np.arange(1, len(self.cos) + 1)
        return self.mu * jnp.exp(jnp.sum(self.cos * jnp.cos(angles) + self.sin * jnp.sin(angles), axis=-1))


class Covariates(Background):
    """μ(t) = mu exp(values[i] · effects) for t in [edges[i], edges[i + 1]).

    `edges` has shape (periods + 1,) and must cover the window, `values` (periods, k) and `effects` (k,).
    History before the first edge sees the first row.
    """

    mu: Array = parameter(
        0, closed=True, time=-1, meaning="rate of cases that no earlier case caused, at covariates of zero"
    )
    edges: Array
    values: Array
    effects: Array = parameter(meaning="change in the log background for each unit of a covariate")

    def check(self) -> None:
        if np.ndim(self.effects) != 1 or np.shape(self.values) != (np.size(self.edges) - 1, np.size(self.effects)):
            raise InputError(
                f"values must have one row for each of the {np.size(self.edges) - 1} periods and one column for "
                f"each of the {np.size(self.effects)} effects; got shape {np.shape(self.values)}."
            )
        if not is_traced(self.edges) and not (np.all(np.diff(self.edges) > 0) and np.isfinite(self.edges).all()):
            raise InputError("The covariates' edges must be finite and rise.")
        if not is_traced(self.values) and not np.isfinite(self.values).all():
            raise InputError("The covariates' values must be finite. Fill in the missing ones.")

    def rate(self, time: Array) -> Array:
        return self._rate_at(jnp.asarray(self.values)[self._period(time)])

    def integral(self, start: Array, duration: Array) -> Array:
        edges, rates = jnp.asarray(self.edges), self._rate_at(self.values)
        totals = jnp.append(0.0, jnp.cumsum(rates * jnp.diff(edges)))
        first, last = self._period(start), self._period(start + duration)
        head, tail = edges[first + 1] - start, duration - (edges[last] - start)
        across = rates[first] * head + (totals[last] - totals[first + 1]) + rates[last] * tail
        return jnp.where(first == last, rates[first] * duration, across)

    def domain(self) -> tuple[Array, Array]:
        return self.edges[0], self.edges[-1]

    def _rate_at(self, values: Array) -> Array:
        return self.mu * jnp.exp(jnp.sum(values * self.effects, axis=-1))

    def _period(self, time: Array) -> Array:
        """By bisection, written out so that it needs no loop."""
        edges, period, left = jnp.asarray(self.edges), jnp.zeros(jnp.shape(time), jnp.int32), len(self.values)
        while left > 1:
            further, left = period + left // 2, left - left // 2
            period = jnp.where(edges.at[further].get(wrap_negative_indices=False) <= time, further, period)
        return period
