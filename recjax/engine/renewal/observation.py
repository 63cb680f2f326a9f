"""The observation model: how a report arises from the latent infections, and the evidence that it gives on them."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import betainc

from recjax.core import Array
from recjax.engine.binned.observation import negative_binomial
from recjax.engine.renewal.equations import Period, System
from recjax.engine.renewal.latent import Evidence, Prediction
from recjax.model.variation import term

OUTLIER_NOISE = 1.0  # what an outlier adds to the squared relative noise
_FISHER_STEPS = 2
_ROBUST = 25.0  # the squared standardised error at which a report has half its weight on the common drift


class ReportLaw(NamedTuple):
    """A negative binomial, mixed with a far wider one for the share of `outliers`.

    `noise` is the variance over the squared mean, `expected`.
    """

    expected: Array
    noise: Array
    outliers: Array

    def sizes(self) -> tuple[Array, Array]:
        """The size of the negative binomial for an ordinary report, and for an outlier."""
        excess = abs(self.noise - 1 / self.expected) + 1e-9 / (1 + self.expected)
        return 1 / excess, 1 / (excess + OUTLIER_NOISE)

    def log_probability(self, count: Array) -> tuple[Array, Array]:
        """That of `count`, and the probability that it is an outlier."""
        usual, wide = (negative_binomial(count, self.expected, size) for size in self.sizes())
        top = lax.stop_gradient(jnp.maximum(usual, jnp.where(self.outliers > 0, wide, usual)))
        usual, wide = (1 - self.outliers) * jnp.exp(usual - top), self.outliers * jnp.exp(jnp.minimum(wide - top, 1.0))
        return jnp.log(usual + wide) + top, wide / (usual + wide)

    def cdf(self, count: np.ndarray) -> np.ndarray:
        """The probability of at most `count`, on the host."""
        usual, wide = (betainc(size, np.maximum(count, 0) + 1, size / (size + self.expected)) for size in self.sizes())
        return np.where(count >= 0, (1 - self.outliers) * usual + self.outliers * wide, 0.0)


def report_law(system: System, ahead: Prediction, period: Period, move: Array = None, more: Array = 0.0) -> ReportLaw:
    """Equation 6, given that the common drift is higher by `move`, and with `more` variance."""
    mean = period.weight * ahead.infections(move)
    noise = sum(system.noise(ahead.outlook, mean)) + ahead.variance + more
    return ReportLaw(system.once(mean), system.once(noise), term(system.model.reporting, "stray") + 0 * mean)


def observe(system: System, ahead: Prediction, period: Period, common: Array, count: Array) -> tuple[Evidence, Array]:
    """The evidence of the reports that are not NaN, and their joint log-probability.

    `common` is the variance of the common drift beforehand.
    """
    used, count = ~jnp.isnan(count), jnp.nan_to_num(count)
    move, laplace, law = jnp.zeros(()), jnp.zeros(()), report_law(system, ahead, period)
    if term(system.model.transmission, "common_drift", None) is not None:
        move, common, laplace = _common_update(
            lambda move: report_law(system, ahead, period, move), count, used * ahead.loading, common
        )
        law = report_law(system, ahead, period, move)
    each, is_outlier = system.once(law.log_probability(count))
    precision = system.once(used * ((1 - is_outlier) / law.noise + is_outlier / (law.noise + OUTLIER_NOISE)))
    innovation, inherited = system.once(count / law.expected - 1), system.noise(ahead.outlook, law.expected)[0]
    return Evidence(move, common, innovation, precision, inherited), laplace + jnp.where(used, each, 0.0).sum()


def _common_update(
    law_at: Callable[[Array], ReportLaw], count: Array, loading: Array, variance: Array
) -> tuple[Array, ...]:
    """Fisher scoring for the common drift: its move, its variance afterwards, and the term of Laplace's method."""
    move = jnp.zeros(())
    for _ in range(_FISHER_STEPS):
        law = law_at(move)
        error = count / law.expected - 1
        weight = 1 / (law.noise + error**2 / _ROBUST)
        information = jnp.sum(weight * loading**2)
        gradient = jnp.sum(weight * loading * error) - move / (variance + 1e-12)
        move += jnp.tanh(gradient * variance / (1 + variance * information))
    shrink = 1 + variance * information
    return move, variance / shrink, -(move**2 / (variance + 1e-12) + jnp.log(shrink)) / 2
