"""The filter at known parameters, against closed forms and exact simulation."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import recjax as rj
from recjax.engine.binned import chain, observation
from recjax.forecasting import from_filter
from tests.binned import TRUTH, at_truth, simulated, with_values
from tests.engine.particles import particle_scores

pytestmark = pytest.mark.long_running

MODELS = {
    "standard": TRUTH,
    "sparse": rj.recursive(0.02, 0.6, 0.3, 0.2),
    "hawkes": rj.recursive(0.2, 0.9, 1 / 6, 0.0),
    "seasonal saturating erlang": rj.Model(
        rj.backgrounds.Seasonal(0.3, 365.25, [1.0], [0.0]),
        rj.productivities.Saturating(2.0, 2.0),
        rj.kernels.Erlang(0.3, 3),
    ),
    "covariates lognormal": rj.Model(
        rj.backgrounds.Covariates(0.3, 700.0 * np.arange(7), [[0], [1], [0], [2], [1], [0]], [0.6]),
        rj.productivities.PowerLaw(0.7, 0.3),
        rj.kernels.Lognormal(9.0, 0.6),
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_residuals_of_exact_simulations_are_standard_normal_and_independent(name):
    counts = simulated(MODELS[name], seed=1)
    counts = with_values(counts, np.where(np.random.default_rng(0).random(600) < 0.15, np.nan, counts.values))
    check = rj.check_counts(at_truth(counts, MODELS[name]))
    np.testing.assert_array_equal(np.isnan(check.pit), ~counts.reported)
    residuals = check.residuals[counts.reported]
    assert abs(residuals.mean()) < 3.5 / np.sqrt(len(residuals))
    assert abs(residuals.var() - 1) < 3.5 * np.sqrt(2 / len(residuals))
    assert check.warnings == ()


@pytest.mark.parametrize("name", ["standard", "sparse", "hawkes"])
def test_each_periods_chance_is_near_that_of_a_particle_filter(name):
    counts = simulated(MODELS[name], periods=200)
    exact = particle_scores(**MODELS[name].params, width=7.0, counts=counts.values, particles=8000, seed=0)
    errors = rj.check_counts(at_truth(counts, MODELS[name])).log_scores - exact
    assert np.mean(np.abs(errors)) < 0.05
    assert abs(errors.mean()) < 3.5 * stats.sem(errors)


def test_the_filtered_intensity_is_unbiased_after_low_and_high_counts():
    edges = 7.0 * np.arange(3001)
    events = rj.simulate(jax.random.key(2), TRUTH, edges[-1], capacity=2**16)
    check = rj.check_counts(at_truth(rj.Counts.from_events(events, edges), TRUTH))
    errors = check.intensity - rj.intensity(TRUTH, events, edges[1:])
    for chosen in (check.pit < 0.1, check.pit > 0.9, np.abs(check.pit - 0.5) < 0.2):
        assert abs(errors[chosen].mean()) < 3.5 * stats.sem(errors[chosen])


def test_without_excitation_the_likelihood_is_poissons():
    random = np.random.default_rng(0)
    edges = np.cumsum(random.uniform(1, 9, 201))
    values = random.poisson(4 * np.diff(edges))
    found = at_truth(rj.Counts.from_bins(edges, values), rj.hawkes(4.0, 0.0, 0.2))
    exact = stats.poisson.logpmf(values, 4 * np.diff(edges))
    # The law is a shifted one with the same mean and variance, so its shape differs a little.
    assert np.mean(np.abs(rj.check_counts(found).log_scores - exact)) < 0.02
    np.testing.assert_allclose(rj.check_counts(found).expected, 4 * np.diff(edges), rtol=1e-3)


def test_the_mean_through_unreported_periods_is_the_closed_form():
    edges = 7.0 * np.arange(11)
    check = rj.check_counts(at_truth(rj.Counts.from_bins(edges, [np.nan] * 9 + [14]), TRUTH))
    np.testing.assert_allclose(check.expected, np.diff(2.05 * edges - 12 * -np.expm1(-edges / 6)), rtol=5e-3)


def test_quiet_periods_from_an_empty_start_have_the_backgrounds_chance():
    check = rj.check_counts(at_truth(rj.Counts.from_bins(7.0 * np.arange(6), [0, 0, 0, 0, 25]), TRUTH))
    np.testing.assert_allclose(check.log_scores[:4], -0.35, rtol=1e-8)
    np.testing.assert_allclose(check.productivity[:4], 40.0, rtol=1e-6)


def test_the_wrong_model_fails_the_checks(counts):
    with pytest.warns(rj.RecjaxWarning, match="does not describe"):
        wrong = at_truth(counts, rj.hawkes(2.0, 0.02, 0.2))
    check = rj.check_counts(wrong)
    assert max(check.uniformity_p_value, check.independence_p_value) < 1e-4


def test_later_counts_change_no_earlier_prediction(fit, counts):
    whole, part = rj.check_counts(fit), rj.check_counts(fit, with_values(counts, counts.values[:300]))
    np.testing.assert_array_equal(whole.log_scores[:300], part.log_scores)
    assert whole.log_scores.sum() == pytest.approx(fit.log_likelihood)


def test_bands_invert_the_distribution_function(fit):
    check, levels = rj.check_counts(fit), np.array([0.05, 0.5, 0.95])
    bands = check.quantile(levels)
    assert np.all(check._law.cdf(bands) >= levels[:, None])
    assert np.all(check._law.cdf(bands - 1) < levels[:, None])


@given(st.floats(-6, -0.1), st.floats(0.05, 30), st.floats(0.5, 1e6), st.floats(-0.35, 1.05), st.floats(0, 0.3))
def test_the_laws_chances_distribution_function_and_sampler_agree(log_quiet, mean, size, skew, stray):
    law = observation.Law(*map(np.float64, (log_quiet, mean, size, skew, stray, -np.expm1(log_quiet) * (1 + mean))))
    values = np.arange(3000.0)
    lanes = jax.tree.map(lambda leaf: np.full(3000, leaf), law)
    true, strays = np.exp(jax.jit(observation.log_probabilities)(lanes, values))
    chances = (1 - stray) * true + stray * strays
    np.testing.assert_allclose(np.cumsum(chances), law.cdf(values), atol=1e-7)
    assert chances @ values == pytest.approx(law.expected, rel=1e-6)
    further = true[1:] / true[1:].sum()
    assert further @ (values[:-1] - mean) ** 2 == pytest.approx(mean + mean**2 / size, rel=1e-5)
    drawn = from_filter._sample(np.random.default_rng(0), lanes)
    assert np.max(np.abs(np.mean(drawn <= values[:200, None], axis=1) - np.cumsum(chances)[:200])) < 2.2 / np.sqrt(3000)


def test_a_state_kernels_chain_has_its_density():
    from scipy.linalg import expm

    kernel = rj.kernels.Mixture([2.0, 0.1], [0.3])
    flow, entry, exit = jax.jit(chain.chain_of)(kernel)
    for lag in (0.1, 3.0):
        assert exit @ expm(flow * lag) @ entry == pytest.approx(0.6 * np.exp(-2 * lag) + 0.07 * np.exp(-0.1 * lag))


def test_a_kernel_that_no_short_chain_matches_is_refused(counts):
    assert chain.stand_in_error(MODELS["covariates lognormal"].kernel, 7.0) < 0.03
    with pytest.raises(rj.InputError, match=r"Lognormal.*Use Erlang"):
        at_truth(counts, MODELS["covariates lognormal"].with_params(log_sd=0.05))
