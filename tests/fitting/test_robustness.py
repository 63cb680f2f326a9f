"""Counts on which terms could stand in for each other, and a seeded part of experiment=calibration."""

import jax
import numpy as np
import pytest

import recjax as rj
from recjax.experiments.calibration import HIGH, LOW, judged
from recjax.experiments.shared.monte_carlo import is_plausible
from recjax.experiments.shared.outbreaks import KINDS
from recjax.fitting.draws import narrowed
from tests.fitting.test_binned import said
from tests.renewal import by_cori, held, weeks

pytestmark = pytest.mark.filterwarnings("ignore::recjax.RecjaxWarning")

KEY, WEEKLY, DAILY = jax.random.key(0), (7.0, 3.0), (4.0, 1.65)


def days(values, **labels):
    return rj.Counts.from_bins(np.arange(len(values) + 1), values, time_unit="day", **labels)


@pytest.mark.parametrize("size", [400, 5000, 10**6])
def test_one_backlog_is_named_and_leaves_the_forecast_alone(size):
    values = np.random.default_rng(2).poisson(50, 36)
    values[18] = size
    fit = rj.fit(weeks(values), generation_time=WEEKLY)
    assert said(fit, f"The count of {size:,}")
    np.testing.assert_allclose(rj.forecast(KEY, fit).quantile(0.5), 50, rtol=0.15)


def test_a_short_steady_series_leaves_r_open_unless_the_background_is_known():
    counts = weeks(np.random.default_rng(0).poisson(200, 40))
    found = rj.reproduction_number(rj.fit(counts, generation_time=WEEKLY, priors={"drift": (0.2, 1.0)}))
    low, _, high = found.quantile()[:, -1]
    assert low < 0.6 < 1 < high and "span both" in " ".join(found.warnings)
    known = rj.reproduction_number(rj.fit(counts, generation_time=WEEKLY, fixed={"mu": 20.0}))
    assert known.quantile(0.95)[-1] < 0.6 and "span both" not in " ".join(known.warnings)


def test_a_lasting_step_is_followed_and_not_taken_for_outliers():
    values = np.random.default_rng(0).poisson(np.where(np.arange(50) < 38, 30, 600))
    assert rj.forecast(KEY, rj.fit(weeks(values), generation_time=WEEKLY)).quantile(0.5)[0] == pytest.approx(
        600, rel=0.25
    )


def test_a_new_outbreak_beside_steady_groups_is_forecast_to_rise():
    values = np.c_[[0] * 30 + [1, 3, 8, 20, 45, 110], np.random.default_rng(0).poisson(50, (36, 4))]
    median = rj.forecast(KEY, rj.fit(weeks(values), generation_time=WEEKLY)).quantile(0.5)
    assert np.all(np.diff(median[:, 0], prepend=130) > 0)
    np.testing.assert_allclose(median[0, 1:], 50, rtol=0.3)


def test_imported_cases_are_not_counted_as_locally_infected():
    outside = np.random.default_rng(0).poisson(20, 60)
    fit = rj.fit(days(by_cori(np.full(60, 0.5), imported=outside), imported=outside), generation_time=DAILY)
    low, _, high = rj.reproduction_number(fit).quantile()[:, -1]
    assert 0.3 < low < 0.5 < high < 0.7
    assert rj.forecast(KEY, fit, horizon=20).quantile(0.5)[-7:].mean() == pytest.approx(20, rel=0.3)


def test_an_incubation_dates_a_fall_in_r_by_infection():
    infections = by_cori(np.where(np.arange(60) < 30, 1.4, 0.7), start=100)
    delays = np.random.default_rng(0).multinomial(infections, [0, 0, 0, 0, 0.1, 0.2, 0.4, 0.2, 0.1])
    onsets = np.bincount(np.add.outer(np.arange(60), np.arange(9)).ravel(), delays.ravel())[10:60]
    dated, undated = (
        rj.reproduction_number(rj.fit(days(onsets), generation_time=DAILY, incubation=known)).quantile()
        for known in ((6.0, 1.1), None)
    )
    assert abs(10 + np.argmax(dated[1] < 1) - 30) <= 1 < 4 < 10 + np.argmax(undated[1] < 1) - 30
    assert np.ptp(np.log(dated[:, -1])) > np.ptp(np.log(undated[:, -1]))


def test_a_fit_that_its_predictions_contradict_is_not_sound():
    counts = days(np.random.default_rng(0).poisson(100, 40))
    fit = held(rj.hawkes(20.0, 0.5, 1.0)._replace(reporting=rj.Reporting(error=0.2)), counts)
    assert fit.converged and not fit.sound
    assert "NOT sound" in fit.summary()
    assert any("contradicted" in text for text in rj.forecast(KEY, fit).warnings + rj.reproduction_number(fit).warnings)


def test_depletion_needs_several_waves_or_to_be_named():
    counts = weeks(np.random.default_rng(0).poisson(50, 80))
    brief = weeks(counts.values[:40])
    assert "depletion" in rj.posterior(counts).names
    assert "depletion" not in rj.posterior(brief).names
    assert "depletion" in rj.posterior(brief, priors={"depletion": (0.3, 1.0)}).names


def test_a_covariate_that_changes_only_later_needs_its_effect_to_be_given():
    counts, control = days(by_cori(np.full(30, 1.2))), np.arange(40) >= 30
    with pytest.raises(rj.InputError, match="scenario"):
        rj.posterior(counts, covariates=control)
    assert (
        "covariate_effects[0]"
        not in rj.posterior(counts, covariates=control, fixed={"covariate_effects[0]": -1.0}).names
    )


@pytest.mark.slow
@pytest.mark.long_running
def test_the_plain_model_wins_where_it_is_simpler_and_likelier():
    """The renewal model finds an alpha above 0.3 here, which once sent the search to the plain model with noise."""
    counts = rj.Counts.from_events(rj.simulate(KEY, rj.recursive(0.08, 2.5, 0.2, 0.9), 14000.0), 7 * np.arange(2001))
    fit = rj.fit(weeks(np.where(np.random.default_rng(0).random(2000) < 0.1, np.nan, counts.values)))
    assert (fit.method, fit.n_parameters) == ("filter", 4)


@pytest.mark.slow
@pytest.mark.long_running
def test_hundreds_of_groups_are_forecast_as_well_as_few():
    random = np.random.default_rng(0)
    rows = [base := random.lognormal(3, 1, 200)]
    for week in range(53):
        rows.append(
            random.poisson(rows[-1] * 0.9 * np.exp(0.2 * np.sin(week / 6) + random.normal(0, 0.05, 200)) + base / 10)
        )
    fit = rj.fit(weeks(rows[1:-1]))
    ahead = rj.forecast(KEY, fit, horizon=1, paths=320)
    low, high = ahead.quantile([0.05, 0.95])[:, 0]
    assert fit.sound
    assert rj.log_likelihood(fit.model, fit.data) == pytest.approx(fit.log_likelihood)
    assert ahead.of().quantile(0.5)[0] == pytest.approx(rows[-1].sum(), rel=0.1)
    assert np.mean((low <= rows[-1]) & (rows[-1] <= high)) > 0.85


def districts(seed, r, outside, spread, first):
    """Forty weeks of a branching process in 40 unequal districts, of whose offspring the share `spread` go anywhere."""
    random = np.random.default_rng(seed)
    sizes = random.dirichlet(np.ones(40))
    rows = [random.poisson(first * sizes)] * 2
    for _ in range(60):
        due = 0.7 * rows[-1] + 0.3 * rows[-2]
        mean = r * ((1 - spread) * due + spread * sizes * due.sum())
        rows.append(random.poisson(random.gamma(2 * mean + 1e-12, 0.5) + outside * sizes))
    return rj.fit(weeks(rows[-40:]), generation_time=(9.0, 4.0))


@pytest.mark.slow
@pytest.mark.long_running
@pytest.mark.parametrize(("r", "outside", "spread"), [(0.85, 300, 0.0), (0.5, 1000, 0.0), (1.0, 0, 0.5)])
def test_r_is_not_confident_of_where_cases_from_outside_a_group_stem_from(r, outside, spread):
    found = rj.reproduction_number(districts(0, r, outside, spread, 2000))
    low, _, high = found.quantile()
    assert np.mean((low < r) & (r < high)) > 0.85
    assert spread == 0 or any("infection between groups" in text for text in found.warnings)


@pytest.mark.slow
@pytest.mark.long_running
def test_a_few_cases_in_many_groups_give_no_wild_forecast():
    fit = districts(0, 0.4, 2, 0.0, 0)
    assert rj.forecast(KEY, fit, horizon=4).of().quantile(0.95)[-1] < 3 * fit.data.values.sum(axis=1).max()


def test_narrowing_some_draws_keeps_the_law_of_the_others_given_them():
    root, chosen = np.random.default_rng(0).normal(size=(5, 5)), np.array([True, False, True, False, False])
    before, after = root @ root.T, narrowed(root @ root.T, chosen, 0.25)
    np.testing.assert_allclose(after[chosen][:, chosen], before[chosen][:, chosen] / 4)
    np.testing.assert_allclose(np.linalg.inv(after)[~chosen], np.linalg.inv(before)[~chosen])


@pytest.mark.long_running
@pytest.mark.parametrize("kind", ["dying", "emerging", "backlog", "sparse", "late"])
def test_intervals_cover_on_other_simulators(kind):
    rows = [judged(random := np.random.default_rng([7, index]), KINDS[kind](random)) for index in range(8)]
    assert is_plausible([np.mean([row[name] for row in rows]) for name in ("r", "latest_r", "count")], 8, LOW, HIGH)
    assert np.mean([row["r"] for row in rows]) > 0.7
    assert not any(row["silent_miss"] for row in rows)


def test_weekends_without_reports_are_forecast_and_leave_r_alone():
    cases = by_cori(np.full(63, 1.0), start=500).reshape(-1, 7)
    reports = np.column_stack([cases[:, :3].sum(axis=1), cases[:, 3:], 0 * cases[:, :2]]).ravel()
    fit = rj.fit(days(reports), generation_time=DAILY)
    low, _, high = rj.reproduction_number(fit).quantile()[:, -3]
    assert 0.7 < low < 1 < high < 1.3
    np.testing.assert_allclose(rj.forecast(KEY, fit, horizon=7).quantile(0.5), reports[-7:], rtol=0.2)
