"""Each form of model takes long to compile, so most tests share one for groups and one for days."""

import copy
import dataclasses

import jax
import numpy as np
import pytest

import recjax as rj
from recjax.fitting import optimiser
from recjax.fitting.objective import Options
from recjax.fitting.search import search
from recjax.renewal.objective import RenewalObjective, renewal_objective
from tests.fitting.test_binned import said
from tests.renewal.cases import ALPHA, BETA, by_cori, weeks

pytestmark = pytest.mark.filterwarnings("ignore::recjax.RecjaxWarning")

KEY = jax.random.key(0)


def days(values):
    return rj.Counts.from_bins(np.arange(len(values) + 1), values, time_unit="day", origin="2024-01-01")


def test_groups_recover_the_truth_at_a_mode_of_the_public_likelihood(places, places_fit):
    fit = places_fit
    assert (fit.converged, fit.method, fit.groups) == (True, "renewal", places.groups)
    for name, truth in {"alpha": ALPHA, "beta": BETA, "common_drift": 0.25, "error": 0.1}.items():
        low, high = fit.intervals(0.99)[name]
        assert low < truth < high
    assert rj.log_likelihood(fit.model, places) == pytest.approx(fit.log_likelihood)
    hawkes = rj.fit(places, fixed={"alpha": 0.0})
    assert hawkes.log_likelihood == pytest.approx(fit.hawkes_test.hawkes_log_likelihood, abs=0.1)


@pytest.mark.slow
def test_both_kinds_of_finite_difference_agree_with_automatic_derivatives(places_fit):
    objective, best = places_fit.maximum
    errors = np.linalg.cholesky(best.covariance)
    x = best.x + errors @ np.random.default_rng(0).normal(0, 0.3, len(best.x))
    value, gradient = jax.jit(jax.value_and_grad(objective.log_density))(x)

    @jax.jit
    def second(u, v):
        """In forward mode twice, since forward over reverse takes many minutes to compile."""
        return jax.jvp(lambda x: jax.jvp(objective.log_density, (x,), (u,))[1], (x,), (v,))[1]

    hessian = np.array([[second(u, v) for u in errors.T] for v in errors.T])
    near = objective.unvisited(x)._replace(hessian=-np.linalg.inv(best.covariance))
    assert objective.differenced
    for found in (objective.point(x, near), objective._replace(differenced=False).point(x, near)):
        assert found.value == pytest.approx(float(value), abs=1e-8)
        np.testing.assert_allclose(found.gradient @ errors, gradient @ errors, atol=1e-3)
        np.testing.assert_allclose(errors.T @ found.hessian @ errors, hessian, atol=0.03)
    np.testing.assert_allclose(objective.gradient(x)[1] @ errors, gradient @ errors, atol=1e-3)


def test_the_steps_for_a_long_series_reach_the_same_maxima_with_fewer_filters(places_fit, monkeypatch):
    objective, runs, terms = places_fit.maximum.objective, [], RenewalObjective._terms
    monkeypatch.setattr(RenewalObjective, "_terms", lambda own, rows: runs.append(len(rows)) or terms(own, rows))
    usual = search(objective, 200)
    before = sum(runs)
    monkeypatch.setattr(RenewalObjective, "_is_long", lambda own: True)
    found, errors = search(objective, 200), np.sqrt(usual.covariance.diagonal())
    assert (found.status, found.null_status) == (optimiser.Status.CONVERGED,) * 2
    np.testing.assert_allclose((found.x - usual.x) / errors, 0, atol=0.02)  # twice the tolerance of a search
    np.testing.assert_allclose(np.sqrt(found.covariance.diagonal()), errors, rtol=0.01)
    assert found.null_log_likelihood == pytest.approx(usual.null_log_likelihood, abs=0.02)
    assert sum(runs) - before < before


def test_a_search_that_is_cut_short_says_so_and_one_with_nothing_free_is_the_likelihood(places, places_fit):
    """One iteration allows a dozen cheap steps, so the maximum is put far from the starts."""
    far = {"mu": 100.0, "alpha": 0.8}
    short = rj.fit(places, fixed=far, max_iterations=1)
    assert not short.converged
    assert said(short, "did not converge")
    held = rj.fit(places, fixed=places_fit.model.params)
    assert (held.converged, held.free) == (True, ())
    assert held.log_likelihood == pytest.approx(places_fit.log_likelihood)


def test_a_holiday_in_the_reports_is_not_taken_for_many_stray_ones(data_dir):
    """From the medians of the priors, two searches can end at modes that are 24 apart."""
    cases = np.genfromtxt(data_dir / "covid_italy.csv", delimiter=",", skip_header=1011, usecols=8, max_rows=60)
    counts = rj.Counts.from_bins(np.arange(61), cases, time_unit="day", origin="2022-11-30")
    objective = renewal_objective(counts, rj.recursive(1.0, 1.0, 1.0, 1.0), Options())
    quiet = objective.starts[0] - 3 * objective.basis.diagonal() * np.isin(
        objective.mapping.names, ["error", "shock", "drift"]
    )
    others = [
        search(objective._replace(starts=quiet[None]), 200, test=False).log_density,
        optimiser.newton(objective, objective.unvisited(quiet), np.ones(len(quiet), bool), 200).point.value,
    ]
    assert search(objective, 200, test=False).log_density > max(others) - 0.01


def test_a_false_mode_does_not_make_alpha_significant(data_dir):
    """From much noise alone, the search ends 5 below the best mode, with a p-value of 0.005."""
    cases = np.genfromtxt(data_dir / "la_measles_weekly.csv", delimiter=",", names=True)["cases"][1300:1360]
    assert rj.fit(weeks(1e5 * cases), method="renewal").hawkes_test.p_value > 0.1


@pytest.mark.slow
def test_huge_counts_have_the_errors_of_large_ones():
    """The delay is known, since with many generations in a week chance would still matter at the smaller scale."""
    shape = np.exp(2 * np.cos(np.arange(60) / 8.3) + np.random.default_rng(0).normal(0, 0.1, 60).cumsum())
    large, huge = (rj.fit(weeks(np.round(scale * shape)), generation_time=(7.0, 3.0)) for scale in (1e5, 1e8))
    assert large.converged and huge.converged
    assert huge.stderr["alpha"] == pytest.approx(large.stderr["alpha"], rel=0.05)


def test_a_test_against_hawkes_whose_search_failed_says_so(places, monkeypatch):
    def brief_if_held(own, start, free, limit, *more, real=optimiser.newton, **options):
        return real(own, start, free, limit if free.all() else min(limit, 1), *more, **options)

    monkeypatch.setattr(optimiser, "newton", brief_if_held)
    assert said(rj.fit(places), "alpha held at 0 did not converge")


def test_the_order_of_the_groups_and_the_unit_of_time_change_nothing(places, places_fit):
    labels = {"groups": places.groups[::-1], "population": places.population[::-1], "time_unit": "week"}
    other = rj.fit(rj.Counts.from_bins(places.edges / 7, places.values[:, ::-1], **labels))
    assert other.log_likelihood == pytest.approx(places_fit.log_likelihood, abs=0.02)
    assert other.mean_delay * 7 == pytest.approx(places_fit.mean_delay, rel=0.01)


def test_a_saved_fit_forecasts_the_same(places, places_fit, tmp_path):
    places_fit.save(tmp_path / "fit.json")
    ahead = rj.forecast(KEY, rj.Fit.load(tmp_path / "fit.json"), places, paths=100)
    np.testing.assert_array_equal(ahead.samples, rj.forecast(KEY, places_fit, paths=100).samples)
    assert ahead.samples.shape == (100, 4, 3)
    assert rj.reproduction_number(places_fit).quantile([0.05, 0.5, 0.95]).shape == (3, 50, 3)


def test_other_periods_share_out_the_same_cases(places_fit):
    weekly, daily = (rj.forecast(KEY, places_fit, paths=200, horizon=14 // step, period=step) for step in (7, 1))
    np.testing.assert_array_equal(daily.samples.reshape(200, 2, 7, 3).sum(axis=2), weekly.samples)


def test_no_forecast_exceeds_the_population_and_a_silent_group_is_named(places):
    values = np.round(np.geomspace(2, 4000, 12))[:, None] * [1, 1, np.nan]
    fit = rj.fit(weeks(values, groups=places.groups, population=[5000, 5000, 5000]))
    assert said(fit, f"no report from {places.groups[2]!r}")
    assert rj.forecast(KEY, fit, horizon=30, paths=200).samples.max() <= 5000


@pytest.mark.slow
def test_weekdays_are_forecast():
    means = np.resize([1000, 1000, 1000, 1000, 1000, 333, 333], 68)
    fit = rj.fit(days(np.random.default_rng(0).poisson(means[:61])), method="renewal")
    low, high = rj.forecast(KEY, fit, horizon=7, paths=500).quantile([0.05, 0.95])
    assert np.all((low < means[61:]) & (means[61:] < high) & (high < 1.5 * low))


@pytest.fixture(scope="module")
def controlled():
    """Cases by Cori's model, whose R falls from 1.5 to 0.7 on day 30."""
    random, truth, cases = np.random.default_rng(0), np.where(np.arange(60) < 30, 1.5, 0.7), [20] * 7
    for value in truth:
        cases.append(random.poisson(value * np.dot(cases[:-8:-1], [0.05, 0.15, 0.25, 0.2, 0.15, 0.1, 0.1])))
    return rj.fit(days(cases[7:]), generation_time=(4.0, 1.65), covariates=truth < 1), truth


def test_intervals_of_r_cover_under_a_control_measure(controlled):
    """Over a dozen outbreaks, since the errors of a constant R are nearly the same on all days of one."""
    truth = controlled[1]
    fits = [
        rj.fit(days(by_cori(truth, seed=seed)), generation_time=(4.0, 1.65), covariates=truth < 1) for seed in range(12)
    ]
    low, _, high = np.stack([rj.reproduction_number(fit).quantile() for fit in fits], axis=1)
    assert np.mean(((low < truth) & (truth < high))[:, 8:]) > 0.8


def test_a_control_measure_and_the_reproduction_number_are_found(controlled):
    fit, truth = controlled
    assert fit.params["covariate_effects[0]"] == pytest.approx(
        np.log(0.7 / 1.5), abs=3 * fit.stderr["covariate_effects[0]"]
    )
    found = rj.reproduction_number(fit)
    (low, middle, high), then = found.quantile()[:, 8:], found.quantile(hindsight=False)[:, 8:]
    assert np.abs(middle - truth[8:]).mean() < 0.08
    assert np.mean(high - low) < np.mean(then[2] - then[0])
    np.testing.assert_allclose(then[:, -1], [low[-1], middle[-1], high[-1]])
    assert found.rising()[20] > 0.99 > 0.01 > found.rising()[50]
    shape = (4 / 1.65) ** 2  # Euler and Lotka's equation for a gamma law
    np.testing.assert_allclose(found.growth_rate(0.5)[8:], shape / 4 * (middle ** (1 / shape) - 1), atol=1e-3)


@pytest.mark.slow
def test_clean_counts_in_a_small_population_have_an_r_of_one_and_a_tight_forecast():
    fit = rj.fit(rj.Counts.from_bins(range(21), [1000] * 20, time_unit="day", population=3000), generation_time=(4, 2))
    assert rj.reproduction_number(fit).quantile(0.5)[-1] == pytest.approx(1, abs=0.05)
    assert rj.forecast(KEY, fit, horizon=1, paths=640).quantile(0.05)[0] > 800


def test_the_zero_of_a_covariate_changes_nothing(controlled):
    fit, truth = controlled
    other = rj.fit(fit.data, generation_time=(4.0, 1.65), covariates=280 + (truth < 1))
    assert other.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-6)


def test_programs_for_event_times_still_take_the_fitted_model(controlled):
    fit = controlled[0]
    with pytest.warns(rj.RecjaxWarning, match="plain model"):
        events = rj.simulate(KEY, fit.model.with_params(kappa=0.5, alpha=0.0), 20.0)
    assert np.isfinite(rj.log_likelihood(fit.model, events))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"generation_time": 3.0}, "generation_time"),
        ({"generation_time": (3.0, -1.0)}, "above 0"),
        ({"covariates": np.arange(5.0)}, "a row for each"),
        ({"covariates": np.ones(50)}, "never changes"),
        ({"method": "filter"}, "one series"),
    ],
)
def test_mistakes_are_named(places, options, words):
    with pytest.raises(rj.InputError, match=words):
        rj.fit(places, **options)


def test_doubts_are_codes_that_survive_saving_and_copying(places, tmp_path):
    values = places.values.copy()
    values[:, 2] = np.nan
    fit = rj.fit(places._replace(values=values))
    fit.save(tmp_path / "fit.json")
    assert rj.Doubt.SILENT_GROUP in fit.doubts
    assert len(fit.doubts) == len(fit.warnings)
    assert rj.Fit.load(tmp_path / "fit.json").doubts == fit.doubts
    assert dataclasses.replace(fit, warnings=copy.deepcopy(fit.warnings)).doubts == fit.doubts


def test_the_draws_have_the_moments_of_a_posterior_that_is_known():
    """With no transmission and a flat prior on its log, mu is gamma given the counts after the first."""
    model = rj.hawkes(1.0, 1e-9, 1.0)._replace(transmission=rj.Transmission(lags=8), reporting=rj.Reporting())
    counts = rj.Counts.from_bins(range(12), [3, 1, 4, 1, 5, 2, 2, 6, 5, 3, 1])
    fit = rj.fit(counts, model, fixed={"kappa": 1e-9, "beta": 0.01}, priors={"mu": (1.0, 100.0)})
    drawn = np.exp(fit.details["draws"])
    assert drawn.mean() == pytest.approx(30 / 10, abs=2 * 30**0.5 / 10 / 32**0.5)  # two Monte Carlo errors
    assert drawn.std() == pytest.approx(30**0.5 / 10, rel=2 / 64**0.5)
