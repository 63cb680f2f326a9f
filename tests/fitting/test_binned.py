import dataclasses
from functools import partial

import jax
import numpy as np
import pytest

import recjax as rj
from recjax.fitting.binned import fit as binned
from recjax.fitting.optimiser import Status
from tests.binned import TRUTH, at_truth, simulated, with_values

fit_plain = partial(rj.fit, method="filter")
pytestmark = [pytest.mark.long_running, pytest.mark.filterwarnings("ignore::recjax.RecjaxWarning")]


def said(fit, words):
    return any(words in warning for warning in fit.warnings)


@pytest.mark.slow
def test_the_truth_is_recovered_through_long_gaps():
    counts = simulated(periods=2000)
    counts = with_values(counts, np.where(np.arange(2000) % 100 >= 85, np.nan, counts.values))
    fit = fit_plain(counts)
    assert (fit.converged, fit.warnings, fit.method) == (True, (), "filter")
    for name, (low, high) in fit.intervals(0.999).items():
        assert low < TRUTH.params[name] < high
    assert fit.stderr["beta"] < 0.1 / 6
    assert fit.hawkes_test.p_value < 1e-10


@pytest.mark.slow
def test_the_default_is_the_renewal_model_and_points_to_the_plain_one_where_that_is_needed(noisy, counts):
    clean = with_values(counts, counts.values[:150])
    assert rj.Doubt.STEEP_ALPHA in rj.fit(clean).doubts
    wild = with_values(noisy, np.round(noisy.values * np.exp(2 * np.sin(np.arange(150) / 3))))
    assert rj.fit(wild).method == "renewal"


@pytest.mark.parametrize(("status", "noisy"), [(Status.CONVERGED, True), (Status.STALLED, False)])
def test_a_search_with_noise_that_stalls_needs_more_evidence(counts, fit, monkeypatch, status, noisy):
    def search(objective, *arguments, **options):
        found = real(objective, *arguments, **options)
        with_noise = len(found.x) > len(objective.mapping.names)
        return found._replace(log_likelihood=fit.log_likelihood + 15, status=status) if with_noise else found

    real = binned.search
    monkeypatch.setattr(binned, "search", search)
    assert bool(fit_plain(counts).details["overdispersion"]) == noisy


def test_the_spread_averages_its_draws_and_warns(counts):
    counts = with_values(counts, np.append(counts.values[:-2], [np.nan, np.nan]))
    spread = rj.fit(counts, method="spread", draws=2, seed=3)
    assert said(spread, "2 unreported")
    assert said(spread, "spreading the cases biases")
    singles = [rj.fit(counts.spread(seed)) for seed in (3, 4)]
    betas, errors = np.array([[one.params["beta"], one.stderr["beta"]] for one in singles]).T
    assert spread.params["beta"] == spread.model.params["beta"] == pytest.approx(betas.mean())
    assert spread.details["between_draws"]["beta"] == pytest.approx(betas.std(ddof=1))
    assert spread.stderr["beta"] ** 2 == pytest.approx(np.mean(errors**2) + 1.5 * betas.var(ddof=1))


def test_the_estimate_is_a_maximum_and_hawkes_is_nested(fit, counts):
    for name in fit.free:
        for side in (-0.05, 0.05):
            moved = fit.model.with_params(**{name: fit.params[name] + side * fit.stderr[name]})
            assert at_truth(counts, moved).log_likelihood < fit.log_likelihood
    hawkes = rj.fit(counts, rj.hawkes(1.0, 0.5, 1.0), overdispersion=False)
    assert hawkes.log_likelihood == pytest.approx(
        fit.hawkes_test.hawkes_log_likelihood, abs=2e-3 * (fit.log_likelihood - hawkes.log_likelihood)
    )
    assert (hawkes.n_parameters, fit.n_parameters, hawkes.params["alpha"]) == (3, 4, 0)


def test_the_profile_ends_where_the_likelihood_has_fallen_enough(counts):
    short, held = with_values(counts, counts.values[:100]), {"mu": 0.05, "alpha": 1.0}
    fit = rj.fit(short, fixed=held, overdispersion=False)
    for end in fit.profile_interval("beta"):
        drop = fit.log_likelihood - rj.fit(short, fixed=held | {"beta": end}, overdispersion=False).log_likelihood
        assert 2 * drop == pytest.approx(3.8415 * fit.details["variance_inflation"], rel=1e-2)


@pytest.mark.slow
def test_the_time_unit_changes_nothing(fit, counts):
    scale = 1 / 365.25
    years = fit_plain(rj.Counts.from_bins(counts.edges * scale, counts.values, time_unit="year", origin=counts.origin))
    powers = {"mu": -1, "kappa": -years.params["alpha"], "beta": -1, "alpha": 0}
    for name, power in powers.items():
        assert years.params[name] / scale**power == pytest.approx(fit.params[name], abs=0.01 * fit.stderr[name])
    assert years.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-3)


def test_noisy_reports_are_found_said_and_allowed_for(noisy):
    fit, plain = fit_plain(noisy, fixed={"alpha": 1.0}), rj.fit(noisy, fixed={"alpha": 1.0}, overdispersion=False)
    assert "with noise: reporting" in fit.summary()
    assert plain.details["overdispersion"] is None
    assert fit.details["plain_log_likelihood"] == pytest.approx(plain.log_likelihood, abs=1e-3)
    # 40% noise and a second Poisson layer on about 14 cases make 48%.
    error = np.sqrt(fit.details["vector_covariance"][3][3])
    assert abs(fit.details["overdispersion"]["reporting"] - 0.48) < 3 * error
    assert rj.check_counts(fit).warnings == ()


@pytest.mark.slow
def test_an_outbreak_under_way_and_a_backlog_do_not_upset_the_fit(fit, counts):
    values = counts.values[100:].copy()
    values[250] = 900
    found = fit_plain(with_values(counts, values), fixed={"mu": 0.05})
    assert found.converged
    assert found.details["overdispersion"]["stray"] > 0
    assert rj.check_counts(found).expected[251] < 2 * 14.35  # the state ignores the backlog
    for name, (low, high) in found.intervals(0.999).items():
        assert low < TRUTH.params[name] < high
    late = at_truth(with_values(counts, np.append([500, 300], counts.values[100:120])), rj.hawkes(0.2, 0.6, 0.2))
    assert late.details["began_under_way"]
    assert not fit.details["began_under_way"]


@pytest.mark.slow
def test_what_counts_cannot_show_is_flagged():
    wide = fit_plain(simulated(rj.recursive(0.5, 0.5, 20.0, 0.0), periods=60), rj.hawkes(1.0, 0.5, 1.0))
    assert "beta" in wide.unidentified
    assert said(wide, "too wide")
    flat = fit_plain(rj.Counts.from_bins(np.arange(61), np.random.default_rng(0).poisson(9, 60)))
    assert {"beta", "alpha"} <= set(flat.unidentified)
    short = fit_plain(rj.Counts.from_bins(np.arange(4), [50, 90, 200]))
    assert short.unidentified == short.free


def test_running_out_of_iterations_is_said(counts):
    assert not rj.fit(counts, max_iterations=1, overdispersion=False).converged


def test_a_saved_fit_checks_the_same(noisy, tmp_path):
    fit = fit_plain(noisy, fixed={"alpha": 1.0})
    fit.save(tmp_path / "fit.json")
    loaded = rj.Fit.load(tmp_path / "fit.json")
    np.testing.assert_array_equal(rj.check_counts(loaded, noisy).log_scores, rj.check_counts(fit).log_scores)
    with pytest.raises(rj.InputError, match="does not hold its data"):
        rj.check_counts(loaded)
    with pytest.raises(rj.InputError, match="same unit"):
        rj.check_counts(loaded, dataclasses.replace(noisy, time_unit="week"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "particles"}, "filter"),
        ({"integral": "paper"}, "spread"),
        ({"method": "spread", "draws": 0}, "draws"),
        ({"method": "spread", "overdispersion": True}, "overdispersion"),
        ({"model": dataclasses.replace(TRUTH, marks=rj.productivities.MarkScaling(1.0))}, "MarkScaling"),
        ({"data": rj.Counts.from_bins([0, 1, 2], [0, np.nan])}, "No case"),
        ({"data": rj.Events.from_times([1.0], end=2.0), "method": "spread"}, "for Counts"),
        ({"fixed": {"beta": 1e4}, "method": "filter"}, "too short"),
    ],
)
def test_mistakes_are_named(counts, options, words):
    with pytest.raises(rj.InputError, match=words):
        rj.fit(**{"data": counts} | options)


def test_texas_measles_is_stable_and_said_to_be_overdispersed(data_dir):
    fit = fit_plain(rj.read(data_dir / "measles_2025_states.csv", count="TX_cases"))
    assert fit.converged
    assert fit.details["overdispersion"]["stray"] > 0
    assert "stray" in fit.summary()
    assert fit.integral_ratio == pytest.approx(1, abs=0.15)


def test_a_wild_count_is_named(counts):
    values = np.where(np.arange(150) == 70, 2000, counts.values[:150])
    assert any(
        "2,000 in the period from 2002-05-12" in text for text in at_truth(with_values(counts, values), TRUTH).warnings
    )
    assert not at_truth(counts, TRUTH).warnings


@pytest.mark.slow
def test_a_series_cut_from_endemic_transmission_is_never_confidently_wrong():
    for seed in range(4):
        events = rj.simulate(jax.random.key(seed), TRUTH.with_params(kappa=20.0), 1550.0, capacity=2**16)
        found = fit_plain(rj.Counts.from_events(events, np.arange(500, 1551, 7)))
        assert found.warnings or abs(found.params["alpha"] - 1) < 4 * found.stderr["alpha"]


@pytest.mark.slow
def test_it_passes_the_false_maximum_near_hawkes():
    truth = rj.recursive(0.1 / 7, 2 / 49, 1 / 7, 2.0)
    for seed in range(3):
        counts = simulated(truth, seed, periods=150)
        assert fit_plain(counts).log_likelihood >= at_truth(counts, truth).log_likelihood
