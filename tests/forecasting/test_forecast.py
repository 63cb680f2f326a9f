import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import recjax as rj
from recjax.forecasting.baselines import Autoregression, last_value
from recjax.forecasting.forecast import LEVELS
from tests.binned import TRUTH, at_truth, with_values

pytestmark = pytest.mark.long_running

KEY = jax.random.key(0)


def close_to(samples, means, allowance=0.0):
    return np.all(np.abs(samples.mean(axis=0) - means) < 4 * samples.std(axis=0) / np.sqrt(len(samples)) + allowance)


def standard_means(intensity, periods):
    """At alpha = 1 the mean intensity relaxes to mu + kappa at rate beta."""
    edges = 7.0 * np.arange(periods + 1)
    return np.diff(2.05 * edges + (intensity - 2.05) * 6 * -np.expm1(-edges / 6))


def test_counts_relax_from_the_filtered_state_as_in_theory(counts):
    known = at_truth(with_values(counts, np.append(counts.values[:50], [40, 45])), TRUTH)
    ahead = rj.forecast(KEY, known, paths=8000)
    assert close_to(ahead.samples, standard_means(rj.check_counts(known).intensity[-1], 4), allowance=0.05)
    assert ahead.mean[0] > ahead.mean[-1] + 2


@pytest.fixture(scope="module")
def events():
    return rj.Events.from_times(np.append(np.arange(2, 20), 20 + np.arange(1, 30) / 10), end=23.0, history=[-3.0])


@pytest.mark.filterwarnings("ignore::recjax.RecjaxWarning")
def test_events_relax_from_their_intensity_and_parameters_add_spread(counts, events):
    known = at_truth(counts, TRUTH)
    ahead = rj.forecast(KEY, known, events, period=7.0)
    assert close_to(ahead.samples, standard_means(float(rj.intensity(TRUTH, events, 23.0)), 4))
    # One late event says next to nothing about kappa, so its doubt stays: 25% of 15 cases adds half to the variance.
    doubtful = dataclasses.replace(known, free=("kappa",), covariance=np.array([[0.25]]))
    late = rj.Events.from_times([22.9], end=23.0)
    sure, unsure = (rj.forecast(KEY, one, late, period=7.0).samples[:, -1].var() for one in (known, doubtful))
    assert unsure > 1.3 * sure


def test_the_uncertainty_of_the_parameters_widens_a_forecast_of_counts(counts):
    short = with_values(counts, counts.values[:25])
    fit = rj.fit(short, fixed={"mu": 0.05, "beta": 1 / 6, "alpha": 1.0}, method="filter")
    totals = [rj.forecast(KEY, one, horizon=25).samples.sum(axis=1) for one in (fit, at_truth(short, fit.model))]
    # As many periods ahead as behind: the error of the mean should about double the variance.
    assert 1.5 < totals[0].var() / totals[1].var() < 2.7


def test_a_loaded_fit_forecasts_the_same_with_dates_and_the_hubs_layout(fit, counts, tmp_path):
    fit.save(tmp_path / "fit.json")
    ahead = rj.forecast(KEY, rj.Fit.load(tmp_path / "fit.json"), counts, horizon=2, paths=500)
    np.testing.assert_array_equal(ahead.samples, rj.forecast(KEY, fit, horizon=2, paths=500).samples)
    hub = ahead.to_hubverse("06")
    assert list(hub) == [
        "reference_date",
        "target",
        "horizon",
        "target_end_date",
        "location",
        "output_type",
        "output_type_id",
        "value",
    ]
    assert hub.iloc[23 + 11].tolist() == [
        "2012-07-07",
        "inc cases",
        2,
        "2012-07-21",
        "06",
        "quantile",
        0.5,
        ahead.quantile(0.5)[1],
    ]
    assert str(ahead.to_frame()["start"][0].date()) == "2012-07-08"
    assert np.all(ahead.exceedance(ahead.quantile(0.9).max()) <= 0.1)
    np.testing.assert_array_equal(ahead.exceedance(-1), 1)


def test_months_follow_the_calendar_past_an_unreported_one(fit):
    edges = np.arange("2023-01", "2024-02", dtype="datetime64[M]").astype("datetime64[D]")
    months = rj.Counts.from_bins(
        (edges - edges[0]).astype(float), [60] * 11 + [np.nan], time_unit="day", origin=edges[0]
    )
    ahead = rj.forecast(KEY, fit, months, horizon=3, paths=10)
    assert ahead.edges[0] == months.edges[-1]
    assert np.diff(ahead.edges).tolist() == [31, 29, 31]


def test_the_noise_of_a_fit_is_not_dropped_in_a_forecast_from_events(fit):
    noisy = dataclasses.replace(fit, details=fit.details | {"overdispersion": {"reporting": 0.4}})
    with pytest.raises(rj.InputError, match="Give Counts"):
        rj.forecast(KEY, noisy, rj.Events.from_times([1.0, 2.0], end=3.0))


@pytest.mark.filterwarnings("ignore::recjax.RecjaxWarning")
def test_an_explosion_is_said(counts):
    ahead = rj.forecast(
        KEY, at_truth(with_values(counts, [5, 40, 300]), rj.hawkes(0.5, 3.0, 0.2)), horizon=12, paths=100
    )
    assert np.isfinite(ahead.mean[0])
    assert ahead.quantile(0.5)[-1] == np.inf
    assert any("without limit" in warning for warning in ahead.warnings)


@pytest.mark.parametrize("options", [{"horizon": 0}, {"paths": 10**9}, {"period": -1.0}, {"data": [1, 2]}])
def test_mistakes_are_named(fit, options):
    with pytest.raises(rj.InputError, match=r"horizon|paths|period|list"):
        rj.forecast(KEY, fit, **options)


@pytest.mark.slow
def test_later_data_change_no_earlier_forecast(noisy):
    changed = noisy.values.copy()
    changed[140:] = [500, np.nan, 0, 0, 900, 3, np.nan, np.nan, 70, 1]
    longer = rj.Counts.from_bins(
        7.0 * np.arange(401), np.append(changed, [4] * 250), time_unit="day", origin=noisy.origin
    )
    before, after = (
        rj.backtest(KEY, data, start=7 * 132, end=7 * 141, paths=200, method="filter") for data in (noisy, longer)
    )
    assert list(before.quantiles) == ["recursive", "Hawkes", "last value", "autoregression"]
    for name, quantiles in before.quantiles.items():
        np.testing.assert_array_equal(quantiles[:9], after.quantiles[name][:9])
        assert not np.array_equal(quantiles[9], after.quantiles[name][9])
    np.testing.assert_array_equal(before.observed[0], noisy.values[132:136])


@pytest.mark.slow
def test_forecasts_of_simulated_counts_are_calibrated_and_beat_the_last_value(counts):
    test = rj.backtest(KEY, counts, {"true form": TRUTH}, start="2008", horizon=2, method="filter")
    scores, bounds = test.scores(1), test.quantiles["true form"][:, 0, [2, 20]]
    assert str(counts.dates(test.origins[0]))[:10] == "2008-01-06"
    strictly = np.mean((bounds[:, 0] < test.observed[:, 0]) & (test.observed[:, 0] < bounds[:, 1]))
    error = 3 * np.sqrt(0.09 / len(bounds))
    assert strictly - error < 0.9 < scores["coverage_90"]["true form"] + error
    assert scores["relative_wis"]["true form"] < 1


@given(st.floats(0, 200), st.lists(st.floats(0, 100), min_size=23, max_size=23))
def test_the_score_is_the_published_weighted_sum_of_interval_scores(observed, values):
    quantiles, expected = np.sort(values), abs(observed - np.median(values)) / 2
    for level, low, high in zip(LEVELS[:11], quantiles[:11], quantiles[:11:-1], strict=True):
        expected += level * (high - low + (max(low - observed, 0) + max(observed - high, 0)) / level)
    test = rj.Backtest(np.zeros(1), np.array([[observed]]), np.array(LEVELS), {"any": quantiles[None, None]}, ())
    assert test.interval_scores("any")[0, 0] == pytest.approx(expected / 11.5, abs=1e-9)


def test_the_last_value_takes_its_spread_from_past_changes():
    quantiles = last_value(np.array([10, 12, 14, 16, np.nan]), 2, np.array([0.01, 0.5, 0.99]))
    np.testing.assert_array_equal(quantiles, [[14, 16, 18], [12, 16, 20]])


def test_the_autoregression_recovers_its_own_parameters():
    truth, angles = Autoregression(np.array([0, 0, 0.2, 0.6, 0.6, 0.3]), 8.0), np.arange(3000)[:, None] / 8
    values = truth.paths(np.random.default_rng(0), np.array([20.0]), np.cos(angles), 1)[0]
    found = Autoregression.fit(values, np.cos(angles))
    np.testing.assert_allclose(
        found.coefficients[[0, 1, 2, 3, 5]], truth.coefficients[[0, 1, 2, 3, 5]], atol=4 * 1.2 / np.sqrt(3000)
    )
    assert found.size == pytest.approx(8, rel=4 * 2 / np.sqrt(3000))


@pytest.mark.filterwarnings("ignore::recjax.RecjaxWarning")
def test_newer_data_with_another_origin_stay_in_season(counts, tmp_path):
    parts = rj.backgrounds.Seasonal(0.3, 365.25, [2.0], [0.0]), rj.productivities.Saturating(0.5, 2.0)
    at_truth(counts, rj.Model(*parts, rj.kernels.Erlang(0.3, 3))).save(tmp_path / "fit.json")
    loaded = rj.Fit.load(tmp_path / "fit.json")
    later = rj.Counts.from_bins(counts.edges[:-26], counts.values[26:], time_unit="day", origin=counts.dates()[26])
    expected = [rj.check_counts(loaded, data).expected[-52:] for data in (counts, later)]
    np.testing.assert_allclose(*expected, rtol=1e-6)
    with pytest.raises(rj.InputError, match="no dates"):
        rj.forecast(KEY, loaded, rj.Counts.from_bins(counts.edges, counts.values))
