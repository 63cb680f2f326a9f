"""The law of a period's reported count, and what that count says about the state."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from scipy.special import betainc

from recjax.core import Array
from recjax.engine.binned.moments import TINY, Moments, Outlook, outer, positive


class Law(NamedTuple):
    """A count is 0 with probability exp(`log_quiet`), and otherwise 1 plus a Poisson number whose rate is uncertain.

    The rate has this `mean`, a variance of mean² / `size`, and about `skew` times the skewness of a gamma law.
    With probability `stray` the count is instead geometric with the same expectation, and says nothing about the state.
    """

    log_quiet: Array
    mean: Array
    size: Array
    skew: Array
    stray: Array
    expected: Array

    def halves(self) -> list[tuple[Array, Array]]:
        """The mean and size of two equally likely negative binomials that together have these three moments.

        One alone is too skewed where transmission falls with the intensity, which would bias beta by 8% at alpha = 1.
        """
        gap = (self.size / (self.size**2 + 4)) ** 0.5 / 2
        within, tilt = 1 / self.size - gap**2, gap * (2 - 32 / 9 * self.skew)
        return [
            (self.mean * (1 + side * gap), (1 + side * gap) ** 2 / (within * (1 - side * tilt))) for side in (-1, 1)
        ]

    def cdf(self, count: np.ndarray) -> np.ndarray:
        """The probability of at most `count`, on the host."""
        further = sum(betainc(size, np.maximum(count, 1), size / (size + mean)) for mean, size in self.halves()) / 2
        true = np.exp(self.log_quiet) - np.expm1(self.log_quiet) * np.where(count >= 1, further, 0.0)
        stray = -np.expm1(-(count + 1) * np.log1p(1 / self.expected))
        return np.where(count >= 0, (1 - self.stray) * true + self.stray * stray, 0.0)


def predict(outlook: Outlook, elasticity: Array, reporting: Array, stray: Array) -> tuple[Law, Moments]:
    """The count's law, and the moments given at least one case.

    Args:
        elasticity: d log(λ H) / d log λ. The skew that best predicts simulated counts follows it, from 0.8 for
            Hawkes to near 0 at alpha = 1.
        reporting: The squared relative error of a report.
    """
    log_quiet, quiet, overall = outlook
    log_quiet = log_quiet - TINY
    probability = -jnp.expm1(log_quiet)
    gap = (overall.mean - quiet.mean) / probability
    covariance = (
        quiet.covariance + (overall.covariance - quiet.covariance) / probability - (1 - probability) * outer(gap, gap)
    )
    further = positive(gap[-1] - 1, 1e-3 * probability)
    variance = covariance[-1, -1] + reporting * (covariance[-1, -1] + further * (further + 1))
    # The timing of an outbreak's first case always adds variance. The moments can lose it, which would leave a kink.
    excess = positive(variance / further - 1, 1e-3 + 0.2 * (1 - probability) * further)
    skew = 0.35 + 0.7 * jnp.tanh((elasticity - 0.5) / 0.7)
    law = Law(log_quiet, further, further / excess, skew, stray, probability * (1 + further))
    return law, Moments(quiet.mean + gap, covariance)


def given_count(law: Law, active: Moments, elasticity: Array, count: Array) -> Moments:
    """The state after a count above 0.

    Where H falls as λ^(-α), each case adds about the same amount to the state's power 1 + α. So that power gets the
    best linear estimate, with a variance that grows with its mean. An estimate linear in the state itself is too high
    after both low and high counts, which biases beta upwards.
    """
    variance = law.mean * (1 + law.mean / law.size)
    prior, gain = active.mean[:-1], active.covariance[:-1, -1] / variance
    shift, explained = gain * (count - 1 - law.mean), gain**2 * variance
    level, power = positive(prior, jnp.sqrt(1e-4 * explained + TINY**2)), 0.7 + positive(1.3 - elasticity, 0.1)
    floor = jnp.hypot(0.01, 0.15 * (power - 1))
    log_ratio = jnp.log(positive(1 + power * shift / level, floor) / positive(1.0, floor)) / power
    # Taking the root lowers the mean over all counts. This restores it, as for a lognormal law.
    restored = (power - 1) / (2 * power**2) * jnp.log1p(explained * (power / level) ** 2)
    cases = np.arange(len(prior))[:, None] < len(prior) - 1  # the other coordinate is the noise in transmission
    mean = jnp.where(cases, level * jnp.exp(log_ratio + restored), prior + shift)
    growth = jnp.where(cases, jnp.exp((1 - power / 2) * log_ratio), 1.0)
    covariance = (active.covariance[:-1, :-1] - outer(gain, gain) * variance) * outer(growth, growth)
    diagonal = jnp.diagonal(covariance).T
    lift = positive(diagonal, jnp.where(cases, 1e-3 * mean**2 / (1 + jnp.abs(mean)), TINY)) - diagonal
    return Moments(mean, covariance + np.eye(len(mean))[..., None] * lift)


def log_probabilities(law: Law, count: Array) -> tuple[Array, Array]:
    """The log-probability of `count` as a true report, and as a stray one, before weighting by `stray`."""
    means, sizes = (jnp.stack(pair) for pair in zip(*law.halves(), strict=True))
    halves = negative_binomial(jnp.maximum(count - 1, 0), means, sizes)
    some = jnp.log(-jnp.expm1(law.log_quiet) / 2) + jnp.logaddexp(halves[0], halves[1])
    geometric = -count * jnp.log1p(1 / law.expected) - jnp.log1p(law.expected)
    return jnp.where(count > 0, some, law.log_quiet), geometric


def negative_binomial(count: Array, mean: Array, size: Array) -> Array:
    """The log probability, accurate also near the Poisson limit."""
    ratio = jnp.log1p(count / size)
    rising = (count + size - 0.5) * ratio - count + _stirling_error(count + size) - _stirling_error(size)
    return rising + count * jnp.log(mean) - (count + size) * jnp.log1p(mean / size) - gammaln(count + 1)


def _stirling_error(z: Array) -> Array:
    """log Γ(z) less Stirling's formula, to 1e-9. Its derivatives compile far faster than those of `gammaln`."""
    far = z + 4
    series = (1 / 12 - (1 / 360 - (1 / 1260 - 1 / 1680 / far**2) / far**2) / far**2) / far
    return series + (z + 0.5) * jnp.log1p(4 / z) - 4 + jnp.log(far / (z + 1) * far / (z + 2) * far / (z + 3))
