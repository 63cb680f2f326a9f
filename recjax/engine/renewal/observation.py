"""The observation model: how a report arises from the latent infections, and the evidence that it gives on them."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import betainc

from recjax.core import Array, fast_log
from recjax.engine.binned.observation import negative_binomial
from recjax.engine.renewal.equations import JUMP, Period, System
from recjax.engine.renewal.latent import Evidence, Prediction
from recjax.model.variation import term

OUTLIER_NOISE = 1.0  # what an outlier adds to the squared relative noise
_FISHER_STEPS = 2
ROBUST = 25.0  # the squared standardised error at which a report has half its weight on the common drift


class ReportLaw(NamedTuple):
    """A negative binomial, mixed with a far wider law for the share of `outliers`, and with one for a jump.

    Attributes:
        noise: The variance over the squared mean, `expected`.
        tail: That of `Reporting.stray_tail`, if the outliers have one.
        jump: If the model has jumps: the probability of one, and what it adds to the `noise`.
    """

    expected: Array
    noise: Array
    outliers: Array
    tail: Array = None
    jump: tuple[Array, Array] | None = None

    def size(self, more: Array = 0.0) -> Array:
        """That of the negative binomial with so much `more` noise."""
        return 1 / (abs(self.noise - 1 / self.expected) + 1e-9 / (1 + self.expected) + more)

    def parts(self, of_size: Callable[[Array], Array], of_tail: Callable[[Array], Array]) -> list[tuple[Array, Array]]:
        """The weight and some function of each part: an ordinary report, an outlier, and any jump."""
        wide = of_size(self.size(OUTLIER_NOISE)) if self.tail is None else of_tail(self.expected * (self.tail - 1))
        chance, added = self.jump or (0.0, None)
        found = [((1 - self.outliers) * (1 - chance), of_size(self.size())), (self.outliers, wide)]
        return found if added is None else [*found, ((1 - self.outliers) * chance, of_size(self.size(added)))]

    def log_probability(self, count: Array) -> tuple[Array, list[Array]]:
        """That of `count`, and the probability of each of the `parts` given it."""

        def lomax(scale: Array) -> Array:
            return jnp.log(-jnp.expm1(-self.tail * jnp.log1p(1 / (scale + count)))) - self.tail * jnp.log1p(
                count / scale
            )

        parts = self.parts(lambda size: negative_binomial(count, self.expected, size), lomax)
        top = lax.stop_gradient(reduce(jnp.maximum, (jnp.where(weight > 0, log, -jnp.inf) for weight, log in parts)))
        each = [weight * jnp.exp(jnp.minimum(log - top, 1.0)) for weight, log in parts]
        return jnp.log(sum(each)) + top, [one / sum(each) for one in each]

    def cdf(self, count: np.ndarray) -> np.ndarray:
        """The probability of at most `count`, on the host."""
        above = np.maximum(count, 0) + 1
        parts = self.parts(
            lambda size: betainc(size, above, size / (size + self.expected)),
            lambda scale: 1 - (1 + above / scale) ** -self.tail,
        )
        return np.where(count >= 0, sum(weight * below for weight, below in parts), 0.0)


def report_law(system: System, ahead: Prediction, period: Period, move: Array = None, more: Array = 0.0) -> ReportLaw:
    """Equations 6 and 10, given that the common drift is higher by `move`, and with `more` variance."""
    mean, part = period.weight * ahead.infections(move), system.model.reporting
    noise = sum(system.noise(ahead.outlook, period, mean)) + ahead.variance + more
    if period.share is not None:
        mean, noise = mean * period.share, noise + late_noise(mean, period.share, period.blur)
    tail, chance = term(part, "stray_tail", None), system.jump_chance(period)
    jump = None if chance is None else (chance + 0 * mean, JUMP * ahead.outlook.of_factor**2)
    each = term(part, "stray") + 0 * mean, None if tail is None else tail + 0 * mean
    return ReportLaw(system.once(mean), system.once(noise), *each, jump)


def late_noise(mean: Array, share: Array, blur: Array) -> Array:
    """The squared relative noise that a count gains when only a `share` of it is in."""
    return abs(1 / share - 1) / mean + blur


def observe(system: System, ahead: Prediction, period: Period, common: Array, count: Array) -> tuple[Evidence, Array]:
    """The evidence of the reports that are not NaN, and their joint log-probability.

    `common` is the variance of the common drift beforehand.
    """
    given, used, count = count, ~jnp.isnan(count), jnp.nan_to_num(count)
    move, laplace, law = jnp.zeros(()), jnp.zeros(()), report_law(system, ahead, period)
    if term(system.model.transmission, "common_drift", None) is not None:
        move, common, laplace = common_update(system, ahead, period, common, given)
        law = report_law(system, ahead, period, move)
    each, (usual, outlier, *jump) = system.once(law.log_probability(count))
    precision = system.once(used * (usual / law.noise + (law.tail is None) * outlier / (law.noise + OUTLIER_NOISE)))
    whole = law.expected if period.share is None else law.expected / period.share
    evidence = Evidence(
        move, common, system.once(count / law.expected - 1), precision, system.noise(ahead.outlook, period, whole)[0]
    )
    if law.tail is not None:  # outlying zeros are missing reports, however many follow each other
        evidence = evidence._replace(surprise=(count > 0) * outlier * fast_log((count + 1) / (law.expected + 1)))
    if law.jump is not None:  # without a report, a jump keeps its prior
        chance, noise = jnp.where(used, jump[0], law.jump[0]), jnp.where(used, law.noise, 1e30)
        evidence = evidence._replace(jump=(chance, noise))
    return evidence, laplace + jnp.where(used, each, 0.0).sum()


def common_update(
    system: System, ahead: Prediction, period: Period, variance: Array, count: Array
) -> tuple[Array, ...]:
    """Fisher scoring for the common drift: its move, its variance afterwards, and the term of Laplace's method."""
    move, steps = (jnp.zeros(()), _FISHER_STEPS) if ahead.about is None else (ahead.about, 1)
    loading, count = ~jnp.isnan(count) * ahead.loading, jnp.nan_to_num(count)
    for _ in range(steps):
        law = report_law(system, ahead, period, move)
        error = count / law.expected - 1
        weight = 1 / (law.noise + error**2 / ROBUST)
        information = jnp.sum(weight * loading**2)
        gradient = jnp.sum(weight * loading * error) - move / (variance + 1e-12)
        move += jnp.tanh(gradient * variance / (1 + variance * information))
    shrink = 1 + variance * information
    return move, variance / shrink, -(move**2 / (variance + 1e-12) + jnp.log(shrink)) / 2
