"""The error bound of the near-linear sums, on series long enough for a deep tree."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import recjax as rj
from recjax import kernels

pytestmark = pytest.mark.fast_path

BOUND = 1e-9


class Box(kernels.Kernel):
    """A density with two jumps."""

    width: float = rj.parameter(0, time=1)

    def density(self, lag):
        return jnp.where((lag > 2) & (lag < 2 + self.width), 1 / self.width, 0.0)

    def cdf(self, lag):
        return jnp.clip((lag - 2) / self.width, 0, 1)


@pytest.fixture(scope="module")
def times():
    """Bursts at many scales, with ties and long quiet stretches."""
    random = np.random.default_rng(0)
    gaps = random.exponential(size=3000) * np.repeat(10.0 ** random.uniform(-5, 0.3, 30), 100)
    return np.cumsum(gaps * (random.random(3000) > 0.03))


@pytest.mark.parametrize(
    ("kernel", "delay"),
    [
        (kernels.Omori(1e-4, 1.05), stats.lomax(0.05, scale=1e-4)),
        (kernels.Gamma(0.3, 0.02), stats.gamma(0.3, scale=50)),
        (kernels.Gamma(400.0, 20.0), stats.gamma(400, scale=0.05)),
        (kernels.Lognormal(30.0, 0.02), stats.lognorm(0.02, scale=30)),
        (kernels.Lognormal(1.0, 3.0), stats.lognorm(3)),
        (kernels.Weibull(12.0, 10.0), stats.weibull_min(12, scale=10)),
        (Box(7.0), stats.uniform(2, 7)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_intensities_match_the_full_sum(times, kernel, delay):
    mu, end = 0.01, times[-1] + 1
    model = rj.Model(rj.backgrounds.Constant(mu), rj.productivities.PowerLaw(1.5, 0.3), kernel)
    rates, offspring = np.zeros(len(times)), np.zeros(len(times))
    for i, earlier in enumerate(np.searchsorted(times, times)):
        rates[i] = mu + offspring[:earlier] @ delay.pdf(times[i] - times[:earlier])
        offspring[i] = 1.5 * rates[i] ** -0.3
    events = rj.Events.from_times(times, 0.0, end)
    np.testing.assert_allclose(rj.intensity(model, events), rates, rtol=BOUND)
    np.testing.assert_allclose(kernel.cdf(end - times), delay.cdf(end - times), atol=1e-10)


def test_both_engines_agree_on_a_kernel_that_both_can_take(times):
    events = rj.Events.from_times(times, 0.0, times[-1] + 1).window(times[500] + 1e-9)
    erlang, gamma = (
        rj.Model(rj.backgrounds.Constant(0.1), rj.productivities.PowerLaw(1.5, 0.3), kernel)
        for kernel in (kernels.Erlang(0.4, 3), kernels.Gamma(3.0, 0.4))
    )
    assert rj.log_likelihood(gamma, events) == pytest.approx(float(rj.log_likelihood(erlang, events)), rel=BOUND)
    np.testing.assert_allclose(rj.compensator(gamma, events), rj.compensator(erlang, events), rtol=BOUND, atol=1e-8)
