"""How each stream's report arises from the latent state: its expectation, and the one law that all reports follow."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from scipy import special

from recjax.core import fast_log, select
from recjax.core.elementary import kept
from recjax.engine.binned.observation import negative_binomial
from recjax.model.variation import term
from recjax.renewal.latent import POOL, SLOW, START, Latent
from recjax.renewal.model import TINY, Period, Pool, System, bounded_exp

TAIL = 3.0  # of the outliers' Lomax law: the least whole number at which they have a variance
JUMP = 0.5  # the variance of a jump in log transmission: a halving or a doubling is one standard deviation
_FINE = 1000  # cases, from which rounding to whole ones is negligible
_FARTHEST = 25.0  # standard deviations, beyond which a normal probability would underflow


class Jump(NamedTuple):
    """Equation 9: with this `chance` in a period, a variable takes a normal step that keeps the mean of its factor."""

    variable: str
    chance: Array
    variance: float


class Expectation(NamedTuple):
    """A stream's complete report in a period, given the latent state.

    Attributes:
        slopes: d log `mean` / d each latent variable.
        inherited, own: Its squared relative noise that later periods inherit, and the rest.
    """

    mean: Array
    slopes: dict[str, Any]
    inherited: Array
    own: Array


class ReportLaw(NamedTuple):
    """A mixture: a negative binomial, a Lomax law for the outliers, and a rounded lognormal law after each jump.

    Attributes:
        noise: The negative binomial's variance over its squared mean, `expected`.
        outliers, tail: Their share, and their tail index.
        jumps: The chance of each, and the mean and the variance that it adds to the log of the report.
    """

    expected: Array
    noise: Array
    outliers: Array
    tail: Array
    jumps: tuple[tuple[Array, Array, Array], ...] = ()

    @property
    def size(self) -> Array:
        """That of the negative binomial."""
        return 1 / (abs(self.noise - 1 / self.expected) + TINY / (1 + self.expected))

    def weights(self) -> list[Array]:
        """Those of an ordinary report, an outlier and each jump. Two jumps at once are too rare to count."""
        usual = 1 - self.outliers
        jumps = []
        for chance, _, _ in self.jumps:
            jumps.append(usual * chance)
            usual = usual * (1 - chance)
        return [usual, self.outliers, *jumps]

    def after_jumps(self, xp: Any = jnp) -> list[tuple[Array, Array]]:
        """The mean and the standard deviation of the log of the report after each."""
        spread = xp.log1p(self.noise)
        middle = xp.log(self.expected) - spread / 2
        return [(middle + mean, xp.sqrt(spread + variance)) for _, mean, variance in self.jumps]

    def log_probability(self, count: Array) -> tuple[Array, list[Array]]:
        """That of `count`, and the probability of each part of the mixture given it."""
        scale = self.expected * (self.tail - 1)
        outlier = jnp.exp(-self.tail * jnp.log1p(count / scale)) * -jnp.expm1(
            -self.tail * jnp.log1p(1 / (scale + count))
        )
        rare = [outlier, *(rounded_normal(count, *each)[0] for each in self.after_jumps())]
        usual, *weights = self.weights()
        rare = [weight * chance for weight, chance in zip(weights, rare, strict=True)]
        ordinary = kept(negative_binomial(count, self.expected, self.size))
        # Dividing by the larger of the two keeps a far count finite, also where the model has no outliers.
        top = jax.lax.stop_gradient(jnp.maximum(ordinary, jnp.log(sum(rare))))
        scaling = jnp.exp(jnp.minimum(-top, _FARTHEST**2))
        each = [usual * jnp.exp(ordinary - top), *(scaling * chance for chance in rare)]
        return jnp.log(sum(each)) + top, [one / sum(each) for one in each]

    def cdf(self, count: np.ndarray) -> np.ndarray:
        """The probability of at most `count`, on the host."""
        above = np.maximum(count, 0) + 1
        each = [special.betainc(self.size, above, self.size / (self.size + self.expected))]
        each.append(1 - (1 + above / (self.expected * (self.tail - 1))) ** -self.tail)
        each += [special.ndtr((np.log(above - 0.5) - middle) / spread) for middle, spread in self.after_jumps(np)]
        return np.where(count >= 0, sum(map(np.multiply, self.weights(), each)), 0.0)


def rounded_normal(count: Array, middle: Array, spread: Array) -> tuple[Array, Array, Array]:
    """If exp(`middle` + `spread` t) is rounded: the probability of `count`, and the mean and variance of t given it."""
    low = jnp.where(count > 0.5, (fast_log(abs(count - 0.5) + TINY) - middle) / spread, -np.inf)
    high = (fast_log(count + 0.5) - middle) / spread
    low, high = (kept(jnp.clip(end, -_FARTHEST, _FARTHEST)) for end in (low, high))
    side = jnp.where(low > 0, -1.0, 1.0)  # the near tail, where no digits cancel
    chance = kept(side * (ndtr(side * high) - ndtr(side * low)))
    at_low, at_high = (jnp.exp(-(end**2) / 2) / np.sqrt(2 * np.pi) / (chance + 1e-150) for end in (low, high))
    mean = kept(at_low - at_high)
    exact = chance, mean, 1 + low * at_low - high * at_high - mean**2
    point = (low + high) / 2  # for a large count, where those differences would be all rounding
    density = jnp.exp(-(point**2) / 2) / np.sqrt(2 * np.pi) / (spread * (count + TINY))
    return select(count > _FINE, (density, point, 0.0), exact)


def jumps_of(system: System, period: Period, stream: int) -> list[Jump]:
    """Those that a stream's report is the first to show: in its level, and for the first stream in transmission."""
    found = []
    if (chance := term(system.model.reporting, "shift", None)) is not None:
        found.append(Jump(f"ratio {stream}" if stream else POOL, chance, START))
    if period.jump is not None and not stream:
        found.append(Jump(SLOW, period.jump, JUMP))
    return found


def outliers_of(system: System) -> tuple[Array, Array]:
    """Their share and their tail index."""
    return term(system.model.reporting, "stray"), term(system.model.reporting, "stray_tail", TAIL)


def expectation(system: System, pool: Pool, latent: Latent, now: Period, ahead: Period, stream: int) -> Expectation:
    """The first stream is reported before the period's cases join the pool, and the others afterwards.

    So they can lead the first by up to a period, and then see the cases that are expected in the period `ahead`.
    """
    part: Any = system.model.reporting
    outlook = system.outlook(pool, latent, ahead if stream else now)
    if not stream:  # equation 6; a weekday of few reports sees few of its cases
        mean = now.weight * outlook.mean
        seen = (1 - term(part, "unseen")) * (1.0 if term(part, "weekdays", None) is None else jnp.tanh(2 * now.weight))
        inherited = seen * outlook.dispersion / mean + term(system.model.transmission, "shock") ** 2
        return Expectation(mean, outlook.slopes, inherited, (1 - seen) / mean + term(part, "error") ** 2)

    assert pool.history is not None
    index = stream - 1
    weights = system.delays[index][:, None]
    coming = weights[-1] * outlook.mean / ahead.width
    linked = jnp.sum(weights[:-1] * system.left[::-1] * pool.history, axis=0)
    factor = bounded_exp(system.variables.total(latent, [POOL]))
    cases = kept(jnp.sum(weights[:-1] * pool.history, axis=0) + (factor - 1) * linked + coming + TINY)
    slopes: dict[str, Any] = {name: slope * coming / cases for name, slope in outlook.slopes.items()}
    slopes[POOL] += factor * linked / cases
    own = [f"ratio {stream}", f"step {stream}"]
    mean = now.width * system.ratios[index] * bounded_exp(system.variables.total(latent, own)) * cases
    noise = 1 / mean + part.stream_clustering[index] / cases + part.stream_error[index] ** 2
    return Expectation(mean, slopes | dict.fromkeys(own, 1.0), 0 * mean, noise)
