import jax
import numpy as np
import pytest
from scipy import stats

import recjax as rj
from recjax.engine.host import in_float64
from recjax.fitting.count_residuals import from_renewal
from recjax.renewal.observation import ReportLaw
from tests.renewal.cases import ALPHA, BETA, LAGS, MU, SIZES, WEEK, expected, grouped, late, log_chance, weeks
from tests.renewal.particles import filtered

KEY = jax.random.key(0)


def drifting(drift=0.15, kappa=1.3):
    parts = {"transmission": rj.Transmission(drift=drift, persistence=30.0, lags=LAGS)}
    return rj.recursive(MU, kappa, BETA, ALPHA)._replace(**parts, reporting=rj.Reporting(error=0.2))


@pytest.fixture(scope="module")
def series():
    return jax.device_get(rj.simulate_counts(KEY, drifting(), weeks(np.full(120, 60))))


def test_with_nothing_unseen_the_scores_are_direct_sums():
    random, edges = np.random.default_rng(0), WEEK * np.arange(61)
    values, weather = random.poisson(40 * SIZES, (60, 3)).astype(float), random.normal(size=(60, 3, 1))
    terms = {"season": [[0.2, -0.1]], "year": 365.0, "shock": 0.1, "clustering": 0.5}
    terms |= {"covariates": weather, "covariate_edges": edges, "covariate_effects": [0.1]}
    model = grouped(**terms, depletion=0.3, waning=50.0, depleted=0.4, usual_rate=6.0)
    found = from_renewal(weeks(values), in_float64(model), 0)[0].log_scores
    recent, kept = np.full(3, 0.4), np.exp(-WEEK / 50)
    for week in range(60):
        angle = 2 * np.pi * WEEK * (week + 0.5) / 365
        factor = np.exp(
            0.2 * np.cos(angle) - 0.1 * np.sin(angle) + 0.1 * weather[week, :, 0] - 0.6 * np.log((1 + recent) / 2)
        )
        if week >= 20:  # by when the doubt about the cases before the window has faded
            mean, amplification, _ = expected(values[week - LAGS : week][::-1], factor)
            wanted = log_chance(values[week], mean, amplification**2 * 1.5 / mean + 0.01)
            np.testing.assert_allclose(found[week], wanted, atol=1e-4)
        recent = kept * recent + (1 - kept) * values[week] / (WEEK * SIZES * 6)


def test_the_filter_is_close_to_a_particle_filter():
    """Over several series, since the mean gap in one has a standard error of 0.012."""
    gaps = []
    for key in jax.random.split(KEY, 6):
        series = jax.device_get(rj.simulate_counts(key, drifting(), weeks(np.full(120, 60))))
        found = from_renewal(series, in_float64(drifting()), 0)[0].log_scores
        terms = {"drift": 0.15, "persistence": 30.0, "error": 0.2}
        gaps.append(found - filtered(terms, np.array([[1.3]]), np.ones(1), series.values[:, None], count=5000)[0])
        assert rj.log_likelihood(drifting(), series) == pytest.approx(found.sum())
    assert np.mean(np.abs(gaps)) < 0.1
    assert abs(np.mean(gaps)) < 0.02


def test_the_gradient_of_groups_lowers_for_cuda_without_a_callback(places, places_fit):
    lowered = jax.jit(jax.grad(rj.log_likelihood)).trace(places_fit.model, places).lower(lowering_platforms=("cuda",))
    assert "callback" not in lowered.as_text()


@pytest.mark.slow
def test_derivatives_agree_with_differences_under_jit_and_vmap(series):
    def value(x):
        return rj.log_likelihood(
            drifting(*x), series._replace(values=np.where(np.arange(120) % 9, series.values, np.nan))
        )

    x, step = np.array([0.2, 1.2]), 1e-5
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(
        x + step * np.array([[0, 0], *np.eye(2), *-np.eye(2)])
    )
    np.testing.assert_allclose(slopes[0], (values[1:3] - values[3:]) / (2 * step), rtol=1e-5)
    np.testing.assert_allclose(jax.jit(jax.hessian(value))(x), (slopes[1:3] - slopes[3:]) / (2 * step), rtol=1e-5)


def test_simulated_counts_have_the_mean_of_the_point_process():
    links = np.array([[0.5, 0.2], [0.1, 0.6]])
    model, like = rj.coupled([1.0, 3.0], links, BETA, None), weeks(np.full((4000, 2), 50))
    values = np.asarray(rj.simulate_counts(KEY, model, like).values).reshape(40, 100, 2).mean(axis=1)
    exact = WEEK * np.linalg.solve(np.eye(2) - links.T, [1.0, 3.0])
    assert np.all(np.abs(values.mean(axis=0) - exact) < 4 * stats.sem(values))


def test_the_filter_is_calibrated_on_the_whole_model_and_a_study_runs_it():
    terms = {"drift": 0.1, "persistence": 20.0, "common_drift": 0.15, "common_persistence": 30.0, "shock": 0.05}
    model, like = grouped(rj.Reporting(unseen=0.5, error=0.1, stray=0.01), **terms), weeks(np.full((600, 3), 60))
    check = from_renewal(jax.device_get(rj.simulate_counts(KEY, model, like)), in_float64(model), 0)[0]
    assert np.mean(np.abs(check.pit[1:] - 0.5) < 0.45) == pytest.approx(0.9, abs=0.03)
    assert np.abs(check.autocorrelation).max() < 0.12
    study = rj.study(KEY, lambda key: {"last": rj.simulate_counts(key, model, like).values[-1, 0]}, 4)
    assert len(set(np.asarray(study["last"]).tolist())) > 1


def jumping(rate=0.005):
    terms = {"drift": 0.05, "persistence": 30.0, "slow_drift": 0.1, "slow_persistence": 60.0, "jump_rate": rate}
    reporting = rj.Reporting(error=0.1, stray=0.02, stray_tail=2.0)
    return drifting()._replace(transmission=rj.Transmission(**terms, lags=LAGS), reporting=reporting)


def test_the_law_with_jumps_and_heavy_outliers_adds_up_to_its_cdf_and_to_one():
    law, counts = ReportLaw(12.0, 0.2, 0.1, 2.0, ((0.05, -0.4, 0.8), (0.01, -0.5, 1.0))), np.arange(100_000.0)
    each = np.exp(law.log_probability(counts)[0])
    np.testing.assert_allclose(each.cumsum()[:300], law.cdf(counts[:300]), atol=1e-7)
    assert each.sum() == pytest.approx(1, abs=1e-6)
    assert each @ counts == pytest.approx(12, abs=0.06)  # an outlier is rounded down


def test_the_filter_is_calibrated_on_simulated_jumps_and_outliers():
    counts = jax.device_get(rj.simulate_counts(KEY, jumping(), weeks(np.full(1400, 60))))
    right, without = (from_renewal(counts, in_float64(jumping(rate)), 0)[0] for rate in (0.005, 0.0))
    assert np.mean(np.abs(right.pit[1:] - 0.5) < 0.45) == pytest.approx(0.9, abs=0.03)
    assert np.abs(right.autocorrelation).max() < 0.12
    assert right.log_scores.sum() > without.log_scores.sum() + 50


def test_imported_cases_infect_as_local_ones_do_and_are_not_scored():
    random = np.random.default_rng(0)
    local, outside = random.poisson(30, 40), random.poisson(20, 40) * (np.arange(40) % 2)
    model = drifting()._replace(transmission=rj.Transmission(lags=LAGS), reporting=rj.Reporting())
    found = from_renewal(weeks(local, imported=outside), in_float64(model), 0)[0]
    for week in range(20, 40, 2):  # without imported cases of their own
        past = (local + outside)[week - LAGS : week][::-1, None]
        mean, amplification, _ = expected(past, 1.0, np.array([[1.3]]), np.ones(1))
        assert found.log_scores[week] == pytest.approx(
            log_chance(local[week], mean, amplification**2 / mean)[0], abs=1e-4
        )


@pytest.mark.slow
def test_the_gradient_with_every_new_term_agrees_with_differences():
    terms = {"slow_drift": 0.1, "slow_persistence": 60.0, "jump_rate": 0.01}
    model = grouped(jumping().reporting, **terms, common_drift=0.2, common_persistence=30.0)
    random = np.random.default_rng(0)
    counts = late(
        random.poisson(60, (20, 3)), [0.5, 0.3, 0.2], WEEK * np.arange(21), imported=random.poisson(3, (20, 3))
    )
    mapping = rj.unconstrain(model)
    x, along = mapping.to_vector(model), random.normal(size=len(mapping.names))
    value = jax.jit(jax.value_and_grad(lambda x: rj.log_likelihood(mapping.to_model(x), counts)))
    difference = (value(x + 1e-6 * along)[0] - value(x - 1e-6 * along)[0]) / 2e-6
    assert value(x)[1] @ along == pytest.approx(float(difference), rel=1e-6)
