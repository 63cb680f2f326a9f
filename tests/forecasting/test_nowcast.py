"""Nowcasts, scenarios and the end of an outbreak, against closed forms where the model has any."""

import jax
import numpy as np
import pytest
from scipy import stats

import recjax as rj
from tests.renewal.cases import by_cori, held, late, triangle

pytestmark = pytest.mark.filterwarnings("ignore::recjax.RecjaxWarning")

KEY, CHANCES = jax.random.key(0), [0.2, 0.3, 0.3, 0.2]


def poisson(rate, **reporting):
    return rj.hawkes(rate, 1e-9, 0.01)._replace(reporting=rj.Reporting(**reporting))


def test_under_a_known_rate_and_delay_the_rest_is_poisson():
    counts = rj.Counts.from_bins(range(21), [50] * 17 + [np.nan, 45, 30])
    found = rj.nowcast(KEY, held(poisson(50.0, reporting_delay=(1.0, 1.0)), counts), paths=20_000)
    levels, missing = [0.05, 0.5, 0.95], 50 * (1 - np.exp(-1)) * np.exp([-1, 0])
    wanted = np.array([45, 30]) + stats.poisson.ppf(np.array(levels)[:, None], missing)
    np.testing.assert_allclose(found.quantile(levels)[:, -2:], wanted, atol=1)
    np.testing.assert_allclose(found.quantile(levels)[:, -3], stats.poisson.ppf(levels, 50), atol=1)
    assert np.all(found.samples[:, :3] == 50)
    assert found.samples.shape == (20_000, 20)


def test_complete_periods_keep_even_huge_counts():
    counts = rj.Counts.from_bins(range(21), [10**8] * 20)
    found = rj.nowcast(KEY, held(poisson(1e8, reporting_delay=(0.1, 0.1)), counts), paths=20_000)
    assert np.all(found.samples[:, :10] == 10**8)


def test_corrections_lower_a_nowcast_and_additions_alone_never_do():
    final = np.random.default_rng(0).poisson(1000, 20)
    falling = triangle(np.round(final[:, None] * [1.2, 1.1, 1.0]))
    fit = held(poisson(1000.0, error=0.2), falling)
    np.testing.assert_allclose(rj.nowcast(KEY, fit, periods=3).quantile(0.5), final[-3:], rtol=0.02)
    rising = late(final, [0.9, 0.09, 0.01])
    assert np.all(rj.nowcast(KEY, fit, rising).samples >= rising.values)


@pytest.fixture(scope="module")
def growing():
    final = by_cori(np.full(60, 1.3))
    return final, rj.fit(late(final, CHANCES, time_unit="day", origin="2025-03-03"), generation_time=(4.0, 1.65))


def test_late_reports_are_no_fall_and_without_their_dates_there_is_a_warning(growing):
    final, fit = growing
    low, high = rj.reproduction_number(fit).quantile([0.005, 0.995])[:, -1]
    assert 1.1 < low < 1.3 < high
    low, high = rj.nowcast(KEY, fit, periods=3).quantile([0.005, 0.995])
    assert np.all((low <= final[-3:]) & (final[-3:] <= high) & (high < 1.6 * low))
    assert rj.forecast(KEY, fit).quantile(0.05)[0] > 0.8 * final[-1]
    assert not any("short" in text for text in fit.warnings)
    blind = rj.fit(fit.data._replace(reports=None), generation_time=(4.0, 1.65))
    assert any("reported=" in text for text in blind.warnings)
    assert any("may be incomplete" in text for text in rj.forecast(KEY, blind).warnings)
    with pytest.raises(rj.InputError, match="how late"):
        rj.nowcast(KEY, blind)


def test_a_delay_that_is_known_badly_widens_r_and_the_forecast(growing):
    final, fit = growing
    erratic = late(
        final, np.random.default_rng(0).dirichlet(5 * np.array(CHANCES), 60), time_unit="day", origin="2025-03-03"
    )
    widths = [np.ptp(np.log(rj.forecast(KEY, fit, one).quantile([0.05, 0.95])[:, 0])) for one in (fit.data, erratic)]
    assert widths[1] > 1.05 * widths[0]


def test_a_loaded_fit_to_late_reports_warns_of_counts_without_them(growing, tmp_path):
    fit = growing[1]
    fit.save(tmp_path / "fit.json")
    found = rj.reproduction_number(rj.Fit.load(tmp_path / "fit.json"), fit.data._replace(reports=None))
    assert any("may be incomplete" in text for text in found.warnings)


def test_too_few_reports_and_a_pause_are_named(growing):
    reports = growing[1].data.reports.copy()
    period, delay = np.indices(reports.shape)
    paused = np.where(period + delay == 59, np.pad(reports, [(0, 0), (1, 0)])[:, :-1], reports)
    for table, words in [(paused, "pause"), (np.where(period + delay > 57, reports, np.nan), "cannot show how late")]:
        counts = triangle(table, time_unit="day")._replace(reports=table)
        counts = counts._replace(values=np.where(np.isnan(counts.values), growing[1].data.values, counts.values))
        assert any(words in text for text in rj.fit(counts, generation_time=(4.0, 1.65)).warnings)


def test_a_saved_fit_keeps_its_delays(growing, tmp_path):
    counts = growing[1].data._replace(reports=None)
    fit = held(poisson(50.0, reporting_delay=(2.0, 1.0), incubation=(3.0, 1.0)), counts)
    fit.save(tmp_path / "fit.json")
    again = rj.Fit.load(tmp_path / "fit.json")
    np.testing.assert_array_equal(rj.nowcast(KEY, again, counts).samples, rj.nowcast(KEY, fit).samples)
    np.testing.assert_array_equal(again.model.reporting.incubation, [3, 1])


def test_a_scenario_shares_its_random_numbers_with_the_baseline(growing):
    fit = growing[1]
    usual = rj.forecast(KEY, fit, horizon=10, paths=640)
    cut, same = (rj.forecast(KEY, fit, horizon=10, paths=640, scenario={"2025-05-05": by}) for by in (0.5, 1.0))
    for samples in (cut.baseline.samples, same.samples):
        np.testing.assert_array_equal(samples, usual.samples)
    np.testing.assert_array_equal(cut.samples[:, :3], usual.samples[:, :3])
    assert np.median(cut.samples[:, 3] / usual.samples[:, 3]) == pytest.approx(0.5, abs=0.02)
    assert np.all(cut.cumulative().samples[:, -1] <= cut.cumulative().baseline.samples[:, -1])
    assert stats.spearmanr(cut.samples[:, -1], usual.samples[:, -1])[0] > 0.9
    for scenario, words in [({"2025-04-01": 0.5}, "lie in the forecast"), ({61: -1}, "below 0"), (0.5, "pair dates")]:
        with pytest.raises(rj.InputError, match=words):
            rj.forecast(KEY, fit, scenario=scenario)


def test_a_scenario_has_the_law_of_the_model_with_that_transmission():
    model, counts = (
        rj.hawkes(5.0, 0.8, 0.5)._replace(reporting=rj.Reporting()),
        rj.Counts.from_bins(range(21), [25] * 20),
    )
    found = rj.forecast(KEY, held(model, counts), horizon=8, scenario={20: 0.5}).samples[:, -1]
    wanted = rj.forecast(jax.random.key(1), held(model.with_params(kappa=0.4), counts), horizon=8).samples[:, -1]
    assert stats.ks_2samp(found, wanted).pvalue > 0.01


def test_the_chance_that_an_outbreak_is_over_is_that_of_no_further_offspring():
    """Nishiura, Miyamatsu and Mizumoto (2016): each case still owes R times the tail of the generation time."""
    values = np.array([0] * 10 + [4, 0, 2] + [0] * 7)
    model = rj.hawkes(1e-9, 0.8, 0.25)._replace(reporting=rj.Reporting())
    ahead = rj.forecast(KEY, held(model, rj.Counts.from_bins(range(21), values)), horizon=40)
    owed = 0.8 * values @ (np.exp(-0.25 * (19 - np.arange(20))) * -np.expm1(-0.25) / 0.25)
    assert ahead.over()[0] == pytest.approx(np.exp(-owed), abs=1e-3)
    assert np.mean(ahead.cumulative().samples[:, -1] == 0) == pytest.approx(np.exp(-owed), abs=0.03)
    assert ahead.over()[-1] > 0.9


def test_a_backtest_sees_each_origin_as_it_stood_and_scores_only_settled_counts():
    counts = late(np.full(30, 400), CHANCES)
    test = rj.backtest(KEY, counts, {}, start=22, horizon=1)
    assert np.isnan(test.observed[-3:]).all()
    assert np.all(test.observed[:-3] == 400)
    np.testing.assert_array_equal(test.quantiles["last value"][:, 0, 11], counts.reports[21:29, 0])
