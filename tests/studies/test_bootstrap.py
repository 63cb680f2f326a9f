"""Traced residuals against SciPy, the bootstrap against known laws, and sandwich errors against simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import recjax as rj
from recjax.checks import rescaling

pytestmark = pytest.mark.long_running
KEY, HAWKES = jax.random.key(0), rj.hawkes(1.0, 0.5, 2.0)
POISSON = {"kappa": 0.0, "beta": 1.0}


@pytest.mark.parametrize("model", [HAWKES, rj.coupled([0.5, 0.3], [[0.3, 0.2], [0.1, 0.4]], 1.0, 0.3)])
@pytest.mark.parametrize("series", [1, 3])
def test_traced_residuals_are_those_of_the_host(model, series):
    each = [rj.simulate(jax.random.key(seed), model, 40.0, capacity=256) for seed in range(series)]
    events = each[0] if series == 1 else rj.Events.stack(each)
    traced, host = jax.jit(rj.rescale)(model, events), rj.rescale(model, events)
    for found, expected in [(traced, host), *((traced.groups[name], own) for name, own in (host.groups or {}).items())]:
        np.testing.assert_allclose(found.gaps[: found.count], expected.gaps, atol=1e-10)
        assert found.statistic == pytest.approx(expected.statistic)
        assert found.p_value == pytest.approx(expected.p_value, abs=0.04)


@pytest.mark.parametrize("count", [1, 2, 3, 5, 10, 30, 300, 5000])
def test_the_traced_p_value_is_near_the_exact_one(count):
    exact = np.array([1e-4, 0.01, 0.05, 0.1, 0.29, 0.5, 0.7, 0.9, 0.99])
    found = jax.vmap(rescaling._two_sided, (0, None, None))(stats.kstwo.isf(exact, count), count, jnp.arange(count + 3))
    np.testing.assert_allclose(found[:5], exact[:5], rtol=0.004)
    np.testing.assert_allclose(found, exact, atol=0.04)


def test_a_poisson_rate_has_its_exact_law_and_lilliefors_test():
    events = rj.Events.from_times(np.random.default_rng(0).uniform(5, 105, 200), 5.0, 105.0)
    fit = rj.fit(events, HAWKES, fixed=POISSON)
    found = rj.bootstrap(KEY, fit, 1999)
    np.testing.assert_allclose(found.intervals()["mu"], stats.poisson(200).interval(0.95) / np.array(100), atol=0.03)
    peer = stats.goodness_of_fit(
        stats.expon, np.diff(events.to_numpy()), known_params={"loc": 0}, statistic="ks", rng=0
    )
    assert found.p_value == pytest.approx(peer.pvalue, abs=0.07)
    assert (found.hawkes_p_value, found.warnings) == (None, ())


@pytest.mark.slow
def test_a_long_series_agrees_with_wald_and_chi_squared_and_a_wrong_kernel_is_rejected():
    fit = rj.fit(rj.simulate(KEY, rj.recursive(1.0, 0.6, 2.0, 0.05), 800.0))
    found = rj.bootstrap(KEY, fit, 383)
    for name, ends in fit.intervals().items():
        np.testing.assert_allclose(found.intervals()[name], ends, atol=0.8 * fit.stderr[name])
    assert found.hawkes_p_value == pytest.approx(fit.hawkes_test.p_value, abs=0.09)
    peaked = rj.simulate(KEY, rj.hawkes(0.2, 0.7, 1.0)._replace(kernel=rj.kernels.Erlang(8.0, 8)), 800.0)
    assert rj.bootstrap(KEY, rj.fit(peaked, HAWKES), 99).p_value == 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::recjax.RecjaxWarning")
def test_both_tests_have_their_size_inside_a_study():
    settings = {"model": rj.recursive(0.3, 0.7, 2.0, 0.0), "end": 200.0, "resamples": 19}
    summary = rj.study(KEY, rj.studies.bootstrapped, 128, settings).summary(0.2).set_index("quantity")
    for name in ("bootstrap.fit", "bootstrap.hawkes"):
        assert summary.loc[name, "size"] == pytest.approx(0.2, abs=3.3 * (0.16 / 128) ** 0.5)
    assert summary.loc["fit", "size"] < 0.1


@pytest.mark.slow
def test_seeded_sequences_are_simulated_from_their_own_seeds():
    model = rj.hawkes(0.0, 0.5, 1.0)
    keys = jax.random.split(KEY, 80)
    cascades = jax.vmap(lambda key: rj.simulate(key, model, 8.0, history=[0.0], capacity=64))(keys).unstack()
    fit = rj.fit(cascades, model, fixed={"mu": 0.0})
    assert rj.bootstrap(KEY, fit, 64).params["kappa"].std() == pytest.approx(fit.stderr["kappa"], rel=0.25)


def test_refits_vary_as_the_posterior_does_where_a_prior_decides():
    model = rj.hawkes(1.0, 0.5, 2.0)
    events = rj.simulate(KEY, model, 100.0)
    fit = rj.fit(events, model, priors={"beta": (2.0, 0.05)})
    assert rj.bootstrap(KEY, fit, 199).params["beta"].std() == pytest.approx(fit.stderr["beta"], rel=0.2)


def test_sandwich_errors_of_a_poisson_rate_follow_the_clusters():
    """A Hawkes count has the variance of a Poisson one over (1 - kappa)²."""
    fit = rj.fit(rj.simulate(KEY, HAWKES, 20_000.0), HAWKES, fixed=POISSON, errors="sandwich")
    assert fit.stderr["mu"] == pytest.approx(2 * (2 / 20_000) ** 0.5, rel=0.1)
    random = np.random.default_rng(0)
    counts = random.poisson(random.gamma(2, 5, 60))
    series = [rj.Events.from_times(random.random(count), end=1.0) for count in counts]
    for found in (rj.fit, rj.solve):
        error = found(series, HAWKES, fixed=POISSON, errors="sandwich").stderr["mu"]
        assert error == pytest.approx(stats.sem(counts), rel=1e-4)


def test_one_long_series_among_short_ones_is_no_cluster():
    series = [rj.simulate(KEY, HAWKES, 1000.0), *[rj.Events.from_times([0.5], end=1.0)] * 25]
    assert rj.fit(series, HAWKES, errors="sandwich").stderr == pytest.approx(rj.fit(series, HAWKES).stderr, rel=0.25)


def test_under_the_right_model_they_are_those_of_the_hessian():
    events = rj.simulate(KEY, rj.recursive(0.4, 2.0, 1.0, 1.0), 20_000.0)
    assert rj.fit(events, errors="sandwich").stderr == pytest.approx(rj.fit(events).stderr, rel=0.12)
