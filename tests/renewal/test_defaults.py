"""Counts on which terms could stand in for each other, and a seeded part of experiment=calibration."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import recjax as rj
from recjax.experiments.calibration import HIGH, LOW, MEAN_RATIO, covers, judged, summed_up
from recjax.experiments.shared.monte_carlo import is_plausible
from recjax.experiments.shared.outbreaks import KINDS
from tests.fitting.test_binned import said
from tests.renewal.cases import by_cori, held, weeks

pytestmark = pytest.mark.filterwarnings("ignore::recjax.RecjaxWarning")

KEY, WEEKLY, DAILY = jax.random.key(0), (7.0, 3.0), (4.0, 1.65)


def days(values, **labels):
    return rj.Counts.from_bins(np.arange(len(values) + 1), values, time_unit="day", **labels)


@pytest.mark.parametrize("size", [400, 5000, 10**6])
def test_one_backlog_is_named_and_leaves_the_forecast_alone(size):
    values = np.random.default_rng(2).poisson(50, 36)
    values[18] = size
    without = rj.fit(weeks(np.where(values == size, np.nan, values)), generation_time=WEEKLY)
    fit = rj.fit(weeks(values), generation_time=WEEKLY)
    assert said(fit, f"The count of {size:,}")
    np.testing.assert_allclose(*(rj.forecast(KEY, one).quantile(0.5) for one in (fit, without)), rtol=0.15)


def branching(seed, r, level):
    """Daily Poisson cases with no background, and a generation time of 5 ± 2 days."""
    random, weights = np.random.default_rng(seed), np.diff(stats.gamma.cdf(np.arange(0.5, 26), 6.25, scale=0.8))
    cases = [level] * len(weights)
    for value in r:
        cases.append(random.poisson(value * weights @ cases[: -len(weights) - 1 : -1] / weights.sum()))
    return np.array(cases[len(weights) :])


def test_a_steady_epidemic_has_a_sharp_r_of_one():
    """Cori's weekly estimator has a 90% interval of 0.12 here."""
    fits = [rj.fit(days(branching(seed, np.ones(60), 100)), generation_time=(5.0, 2.0)) for seed in range(4)]
    low, median, high = np.transpose([rj.reproduction_number(fit).quantile()[:, -1] for fit in fits])
    np.testing.assert_allclose(median, 1, atol=0.08)
    assert np.mean(high - low) < 1.25 * 0.124


def test_a_background_does_not_lower_r_while_cases_are_many():
    counts = weeks(np.random.default_rng(0).poisson(200, 40))
    for fixed in (None, {"mu": 20.0}):
        low, _, high = rj.reproduction_number(rj.fit(counts, generation_time=WEEKLY, fixed=fixed)).quantile()[:, -1]
        assert 0.8 < low < 1 < high < 1.2


def test_a_few_small_counts_have_an_upper_tail_of_tens():
    assert rj.forecast(KEY, rj.fit(weeks([0, 0, 1, 0, 2, 1, 0, 3])), horizon=4).quantile(0.95)[-1] < 100


def test_an_outbreak_without_a_case_for_weeks_is_over_and_stays_so():
    cases = branching(0, np.r_[[1.6] * 12, [0.1] * 48], 3) * (np.arange(60) < 28)
    over = rj.forecast(KEY, rj.fit(days(cases), generation_time=(5.0, 2.0)), horizon=7).over()
    assert over[0] > 0.99
    assert np.all(np.diff(over) >= 0)


def test_a_sudden_fall_in_one_place_is_no_rise():
    values = np.random.default_rng(0).poisson(np.geomspace(40, 160, 36)[:, None], (36, 5))
    values[-1, 0] = 30
    found = rj.reproduction_number(rj.fit(weeks(values), generation_time=WEEKLY))
    np.testing.assert_allclose(found.quantile()[:, -1], found.quantile(hindsight=False)[:, -1])
    assert found.quantile(0.05)[-1, 0] < 1
    assert found.quantile(0.5)[-1, 0] < found.quantile(0.5)[-1, 1:].min()


@pytest.mark.parametrize("passed", [1.0, 2 / 3])
def test_a_partial_backlog_leaves_the_true_r_well_inside_its_interval(passed):
    random, start = np.random.default_rng(0), pd.Timestamp("2025-03-03")
    onset = np.repeat(np.arange(60), branching(0, np.full(60, 1.3), 20))
    reported = onset + random.poisson(4, len(onset))
    kept = (reported < 57) | ((reported < 60) & (random.random(len(onset)) < passed))
    table = pd.DataFrame({"onset": onset[kept], "reported": reported[kept]}).apply(
        lambda day: start + pd.to_timedelta(day, "D")
    )
    fit = rj.fit(rj.read(table, time="onset", reported="reported"), generation_time=(5.0, 2.0))
    low, high = rj.reproduction_number(fit).quantile([0.1, 0.9])[:, -1]
    assert 1 < low < 1.3 < high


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


def test_no_term_or_prior_switches_at_a_length():
    counts = np.random.default_rng(0).poisson(50, 320)
    each = [rj.posterior(weeks(counts[:length])) for length in (10, 77, 79, 207, 209, 312, 314)]
    assert len({one.names for one in each}) == 1
    for before, after in zip(each[1::2], each[2::2], strict=True):
        np.testing.assert_allclose(after.start, before.start, atol=0.6)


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
def test_a_steep_alpha_points_to_the_plain_filter():
    counts = rj.Counts.from_events(rj.simulate(KEY, rj.recursive(0.08, 2.5, 0.2, 0.9), 6300.0), 7 * np.arange(901))
    assert rj.Doubt.STEEP_ALPHA in rj.fit(weeks(counts.values)).doubts
    assert rj.fit(weeks(counts.values), method="filter").params["alpha"] == pytest.approx(0.9, abs=0.15)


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
def test_steady_districts_have_an_r_of_one_wherever_their_cases_stem_from(r, outside, spread):
    assert np.median(rj.reproduction_number(districts(0, r, outside, spread, 2000)).quantile(0.5)) == pytest.approx(
        1, abs=0.05
    )


@pytest.mark.slow
@pytest.mark.long_running
def test_a_few_cases_in_many_groups_give_no_wild_forecast():
    fit = districts(0, 0.4, 2, 0.0, 0)
    assert rj.forecast(KEY, fit, horizon=4).of().quantile(0.95)[-1] < 3 * fit.data.values.sum(axis=1).max()


@pytest.mark.slow
@pytest.mark.long_running
def test_r_and_the_next_count_on_other_simulators():
    """With 120 runs, a cover under 76% fails, and so does an R that is as blunt as Cori's."""
    rows = {
        kind: [judged(random := np.random.default_rng([11, index]), KINDS[kind](random)) for index in range(20)]
        for kind in ("steady", "growing", "rebounding", "dying", "emerging", "late")
    }
    pooled = summed_up([row for each in rows.values() for row in each])
    assert is_plausible([pooled[name].value for name in ("r", "latest_r", "count")], 120, LOW, HIGH)
    assert np.exp(np.mean([np.log(summed_up(each)["ratio"].value) for each in rows.values()])) < MEAN_RATIO
    assert not pooled["silent_miss"].value


def test_the_verdict_on_cover_can_fail():
    rows = [dict.fromkeys(("remain", "latest_remain", "score", "cori", "r", "count"), 1.0) for _ in range(120)]
    for hits, wanted in ((108, True), (84, False)):
        each = [row | dict.fromkeys(("r", "latest_r", "count"), 1.0 * (at < hits)) for at, row in enumerate(rows)]
        assert covers(summed_up(each)) == wanted


def test_the_days_before_an_outbreak_are_no_closed_office():
    fit = rj.fit(days([0] * 54 + [4, 9, 15, 22, 30, 41]), generation_time=(5.0, 2.0))
    assert rj.forecast(KEY, fit, horizon=7).quantile(0.5)[0] > 30


@pytest.mark.parametrize("open_days", [[3], [0, 3], [0, 2, 4]])
def test_reports_on_a_few_days_of_the_week_are_forecast(open_days):
    cases = np.random.default_rng(0).poisson(100, 67).cumsum()
    ends = np.flatnonzero(np.isin(np.arange(67) % 7, open_days))
    reports = np.bincount(ends, np.diff(cases[ends], prepend=0), 67)[7:]
    ahead = rj.forecast(KEY, rj.fit(days(reports), generation_time=(5.0, 2.0)), horizon=7)
    np.testing.assert_allclose(ahead.quantile(0.5), reports[-7:], rtol=0.3, atol=1)


def test_a_first_report_that_is_incomplete_is_nowcast_too():
    counts = days([np.nan] * 57 + [52, 18, 2])
    fit = rj.fit(counts, generation_time=(5.0, 2.0), reporting_delay=(4.0, 2.0))
    share = stats.gamma(4).cdf(np.linspace(2, 3, 101)).mean()
    assert rj.nowcast(KEY, fit, periods=3).quantile(0.5)[0] == pytest.approx(52 / share, rel=0.1)


def test_weekends_without_reports_are_forecast_and_leave_r_alone():
    cases = by_cori(np.full(63, 1.0), start=500).reshape(-1, 7)
    reports = np.column_stack([cases[:, :3].sum(axis=1), cases[:, 3:], 0 * cases[:, :2]]).ravel()
    fit = rj.fit(days(reports), generation_time=DAILY)
    low, _, high = rj.reproduction_number(fit).quantile()[:, -3]
    assert 0.7 < low < 1 < high < 1.3
    np.testing.assert_allclose(rj.forecast(KEY, fit, horizon=7).quantile(0.5), reports[-7:], rtol=0.2)
