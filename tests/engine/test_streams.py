"""Further streams and the two common drifts, against direct sums and simulation."""

import jax
import numpy as np
import pytest
from scipy import stats

import recjax as rj
from recjax.engine.host import in_float64
from recjax.engine.renewal import filtering, streams
from recjax.engine.renewal.equations import System
from tests.renewal import ALPHA, BETA, LAGS, MU, WEEK, grouped, weeks

KEY = jax.random.key(0)


def reporting(delay=10.0, drift=0.0, ratio=0.2, **more):
    values = {"ratio": ratio, "delay": delay, "spread": 0.3, "error": 0.1, "clustering": 0.0, "drift": drift}
    values |= {"persistence": 100.0, **more}
    return rj.Reporting(**{f"stream_{name}": jax.numpy.array([value]) for name, value in values.items()})


def single(**terms):
    return rj.recursive(MU, 1.3, BETA, ALPHA)._replace(
        transmission=rj.Transmission(lags=LAGS), reporting=reporting(**terms)
    )


def both(first, second):
    return rj.Counts.from_streams({"cases": weeks(first), "deaths": weeks(second)})


def shares(delay):
    """Of infections at random moments, the share that is counted so many periods later, from -1 on."""
    random = np.random.default_rng(0)
    times = (delay + WEEK) * random.lognormal(-0.045, 0.3, 10**6) / WEEK + random.random(10**6)
    return np.bincount(times.astype(int).clip(max=LAGS), minlength=LAGS + 1) / 10**6


@pytest.mark.parametrize("delay", [-2.0, 0.0, 10.0, 25.0])
def test_the_weights_are_those_of_simulated_delays(delay):
    weights = streams.delay_weights(System.of(single(delay=delay), WEEK, 1, None))[0, ::-1]
    np.testing.assert_allclose(weights, shares(delay), atol=0.003)


def test_with_nothing_latent_a_stream_is_a_convolution():
    random = np.random.default_rng(1)
    cases, deaths = random.poisson(200, 60).astype(float), random.poisson(40, 60).astype(float)
    model, hidden = in_float64(single(delay=21.0)), np.where(np.arange(60) < 40, np.nan, deaths)
    added = rj.log_likelihood(model, both(cases, hidden)) - rj.log_likelihood(model, both(cases, np.nan * deaths))
    mean = 0.2 * np.convolve(cases, shares(21.0)[1:])[40:60]
    assert added == pytest.approx(stats.nbinom.logpmf(deaths[40:], 100, 100 / (100 + mean)).sum(), abs=0.02)
    plain = model._replace(reporting=rj.Reporting())
    assert rj.log_likelihood(model, both(cases, np.nan * deaths)) == pytest.approx(
        rj.log_likelihood(plain, weeks(cases))
    )
    with pytest.raises(rj.InputError, match="2 streams"):
        rj.log_likelihood(model, weeks(cases))


def test_the_common_drift_has_the_autocovariance_of_two_ar1_processes():
    terms = {
        "common_drift": 0.2,
        "common_persistence": 10.0,
        "common_slow_drift": 0.1,
        "common_slow_persistence": 200.0,
    }
    system = System.of(grouped(**terms), WEEK, 3, None)
    period = jax.tree.map(lambda leaf: leaf[0], system.periods(np.array([0, WEEK])))
    random, lasting = np.random.default_rng(0), filtering.latent.init(system, np.ones(3)).lasting
    first = value = random.normal(0, np.hypot(0.2, 0.1), 400_000)
    for lag in range(1, 9):
        mean, _, added, lasting = system.common_after(period, value, 0.0, lasting)
        value = mean + np.sqrt(added) * random.standard_normal(len(first))
        wanted = 0.04 * np.exp(-lag * WEEK / 10) + 0.01 * np.exp(-lag * WEEK / 200)
        assert (np.mean(first * value), np.var(value)) == pytest.approx((wanted, 0.05), abs=4e-4)


@pytest.mark.slow
def test_the_filter_is_calibrated_on_a_leading_stream_of_groups():
    terms = {"drift": 0.1, "persistence": 20.0, "common_drift": 0.1, "common_persistence": 15.0}
    terms |= {"common_slow_drift": 0.05, "common_slow_persistence": 200.0}
    model = grouped(reporting(delay=-3.0, drift=0.2, ratio=20.0, step=0.04), **terms)
    counts = jax.device_get(rj.simulate_counts(KEY, model, both(*np.full((2, 600, 3), 60))))
    steps = jax.device_get(filtering.track(in_float64(model), counts)[1])
    for law, name in ((steps.predicted.law, "cases"), (steps.streams.laws[0], "deaths")):
        values = counts.stream(name).values
        pit = law.cdf(values - 1) + np.random.default_rng(0).random(values.shape) * (
            law.cdf(values) - law.cdf(values - 1)
        )
        assert np.mean(np.abs(pit[10:] - 0.5) < 0.45) == pytest.approx(0.9, abs=0.03)


@pytest.mark.slow
def test_the_gradient_agrees_with_differences_where_a_stream_starts_first():
    cases, deaths = np.random.default_rng(2).poisson([[200], [40]], (2, 30)).astype(float)
    cases[:8], deaths[20] = np.nan, np.nan

    def value(x):
        return rj.log_likelihood(single(delay=x[0], drift=x[1], ratio=x[2]), both(cases, deaths))

    x, steps = np.array([2.0, 0.1, 0.25]), 1e-6 * np.eye(3)
    both_at = jax.jit(jax.value_and_grad(value))
    wanted = [(both_at(x + step)[0] - both_at(x - step)[0]) / 2e-6 for step in steps]
    np.testing.assert_allclose(both_at(x)[1], wanted, rtol=1e-4)
