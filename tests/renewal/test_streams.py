"""Further streams and the two common drifts, against direct sums and simulation."""

import jax
import numpy as np
import pytest
from scipy import stats

import recjax as rj
from recjax.engine.host import in_float64
from recjax.renewal.model import delay_weights
from recjax.renewal.objective import track
from tests.renewal.cases import ALPHA, BETA, LAGS, MU, WEEK, grouped, held, weeks
from tests.renewal.particles import stream_shares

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


@pytest.mark.parametrize("delay", [-2.0, 0.0, 10.0, 25.0])
def test_the_weights_are_those_of_simulated_delays(delay):
    weights = delay_weights(single(delay=delay), WEEK)[0, ::-1]
    np.testing.assert_allclose(weights, stream_shares(delay, 0.3), atol=0.003)


def test_with_nothing_latent_a_stream_is_a_convolution():
    random = np.random.default_rng(1)
    cases, deaths = random.poisson(200, 60).astype(float), random.poisson(40, 60).astype(float)
    model, hidden = in_float64(single(delay=21.0)), np.where(np.arange(60) < 40, np.nan, deaths)
    added = rj.log_likelihood(model, both(cases, hidden)) - rj.log_likelihood(model, both(cases, np.nan * deaths))
    mean = 0.2 * np.convolve(cases, stream_shares(21.0, 0.3)[1:])[40:60]
    assert added == pytest.approx(stats.nbinom.logpmf(deaths[40:], 100, 100 / (100 + mean)).sum(), abs=0.02)
    plain = model._replace(reporting=rj.Reporting())
    assert rj.log_likelihood(model, both(cases, np.nan * deaths)) == pytest.approx(
        rj.log_likelihood(plain, weeks(cases))
    )
    with pytest.raises(rj.InputError, match="2 streams"):
        rj.log_likelihood(model, weeks(cases))


@pytest.mark.filterwarnings("ignore::recjax.RecjaxWarning")
def test_the_common_drift_has_the_autocovariance_of_two_ar1_processes():
    terms = {
        "common_drift": 0.2,
        "common_persistence": 10.0,
        "common_slow_drift": 0.1,
        "common_slow_persistence": 200.0,
    }
    model = grouped(**terms)._replace(
        productivity=rj.productivities.Constant(1.0), coupling=rj.couplings.Matrix(np.eye(3) / 2)
    )
    counts = weeks(np.vstack([np.full(3, 1e6), np.full((3, 3), np.nan)]))
    fit = held(model.with_params(mu=1e-9), counts)
    logs = np.log(rj.forecast(KEY, fit, horizon=6, paths=40_000).reproduction[..., 0])
    lags = WEEK * np.arange(6)
    np.testing.assert_allclose(np.cov(logs.T)[0], 0.04 * np.exp(-lags / 10) + 0.01 * np.exp(-lags / 200), atol=1.2e-3)


@pytest.mark.slow
def test_the_filter_is_calibrated_on_a_leading_stream_of_groups():
    terms = {"drift": 0.1, "persistence": 20.0, "common_drift": 0.1, "common_persistence": 15.0}
    terms |= {"common_slow_drift": 0.05, "common_slow_persistence": 200.0}
    model = grouped(reporting(delay=-3.0, drift=0.2, ratio=20.0, step=0.04), **terms)
    counts = jax.device_get(rj.simulate_counts(KEY, model, both(*np.full((2, 600, 3), 60))))
    steps = jax.device_get(track(in_float64(model), counts).steps)
    for law, name in ((steps.streams[0].law, "cases"), (steps.streams[1].law, "deaths")):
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
