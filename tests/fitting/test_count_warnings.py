"""What a fit to counts tests for, and says."""

import dataclasses
from functools import partial

import numpy as np
import pytest
from scipy import optimize, stats

import recjax as rj
from recjax.fitting import optimiser
from recjax.fitting.count_residuals import _uniformity_bound
from recjax.fitting.poisson import background_log_likelihood
from tests.binned import simulated, with_values
from tests.fitting.test_binned import said

fit_plain = partial(rj.fit, method="filter")
pytestmark = [pytest.mark.long_running, pytest.mark.filterwarnings("ignore::recjax.RecjaxWarning")]


def with_background(background):
    return dataclasses.replace(rj.recursive(1.0, 0.5, 0.2, 0.5), background=background)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_noise_is_fitted_whenever_the_likelihood_ratio_demands_it(seed):
    """A yearly cycle in transmission, and nothing else that the plain model lacks."""
    random, values = np.random.default_rng(seed), [300]
    for week in range(259):
        values.append(random.poisson(60 + 0.8 * np.exp(0.03 * np.cos(2 * np.pi * week / 52.18)) * values[-1]))
    counts = rj.Counts.from_bins(7 * np.arange(261), values, time_unit="day", origin="2015-01-05")
    default, noisy, plain = (fit_plain(counts, overdispersion=choice) for choice in (None, True, False))
    assert 2 * (noisy.log_likelihood - plain.log_likelihood) > stats.chi2(8 - 1.5).isf(0.001)
    assert default.log_likelihood == pytest.approx(noisy.log_likelihood, abs=1e-3)


def test_noise_is_not_dismissed_at_a_false_maximum_that_the_fit_would_leave(noisy, monkeypatch):
    expected, real, calls = fit_plain(noisy, overdispersion=True).log_likelihood, optimiser.optimise, []

    def stuck(objective, start, free, *others):
        """Every search with noise, until one has held alpha at 0."""
        found = real(objective, start, free, *others)
        calls.append(free.all())
        return found._replace(
            point=found.point._replace(value=found.point.value - 1000 * (len(free) > 4 and all(calls)))
        )

    monkeypatch.setattr(optimiser, "optimise", stuck)
    assert fit_plain(noisy).log_likelihood == pytest.approx(expected, abs=0.01)


def test_the_null_of_clustering_is_the_poisson_regression_that_scipy_finds():
    random = np.random.default_rng(0)
    edges, design = np.append(0, np.cumsum(random.uniform(1, 3, 80))), random.normal(size=(80, 2)) * [1, 100]
    values = random.poisson(4 * np.diff(edges) * np.exp(design @ [0.8, -0.005])).astype(float)
    values[10:15] = np.nan
    counts = rj.Counts.from_bins(edges, values)

    def loss(x):
        return -np.nansum(stats.poisson.logpmf(values, np.diff(edges) * np.exp(x[0] + design / [1, 100] @ x[1:])))

    mapping = rj.unconstrain(with_background(rj.backgrounds.Covariates(1.0, edges, design, [0.0, 0.0])))
    peer = optimize.minimize(loss, np.zeros(3))
    assert background_log_likelihood(mapping.template, counts, 6.0) == pytest.approx(-peer.fun, abs=1e-6)


@pytest.mark.slow
def test_a_seasonal_background_is_not_taken_for_clustering():
    model = with_background(rj.backgrounds.Seasonal(1.0, 364.0, [0.0], [0.0]))
    edges = 7.0 * np.arange(209)
    means = 20 * np.exp(np.cos(2 * np.pi * (edges[:-1] + 3.5) / 364))
    flat = rj.fit(rj.Counts.from_bins(edges, np.random.default_rng(0).poisson(means)), model, overdispersion=False)
    assert said(flat, "no clustering")
    assert not said(rj.fit(simulated(periods=208), model, overdispersion=False), "no clustering")


@pytest.mark.parametrize(
    ("beta", "line_list", "held", "warned"),
    [(1.0, True, False, True), (1.0, False, False, False), (1.0, True, True, False), (0.2, True, False, False)],
)
def test_a_delay_under_two_periods_of_a_line_list_is_doubted(beta, line_list, held, warned):
    model = rj.hawkes(0.5, 0.7, beta)
    counts = dataclasses.replace(simulated(model, width=1.0), line_list=line_list)
    fit = rj.fit(counts, model, fixed={"beta": beta} if held else None, overdispersion=False)
    assert said(fit, "shorter than two") == warned


def test_draws_are_five_by_default_and_never_ignored_silently(counts):
    short = with_values(counts, counts.values[:60])
    assert len(rj.fit(short, method="spread").details["draws"]) == 5
    for data in (short, short.spread()):
        with pytest.raises(rj.InputError, match="draws is for"):
            rj.fit(data, overdispersion=False, draws=5)
    with pytest.raises(rj.InputError, match="precision is for"):
        rj.fit(short, precision=1.0)


def test_periods_of_many_lengths_get_the_filter_or_a_question():
    """Reports on working days alone, so that each Monday's covers three days."""
    edges = np.cumsum([0, *[1, 1, 1, 1, 3] * 8])
    counts = rj.Counts.from_bins(edges, np.random.default_rng(0).poisson(20 * np.diff(edges)))
    assert rj.posterior(counts).names == ("mu", "kappa", "beta", "alpha")
    with pytest.raises(rj.InputError, match=r'differ in length.*method="renewal"'):
        rj.fit(counts, generation_time=(4.0, 2.0))
    assert "drift" in rj.posterior(counts, generation_time=(4.0, 2.0), method="renewal").names
    one_odd = rj.Counts.from_bins([*range(40), 41], counts.values)
    assert "drift" in rj.posterior(one_odd, generation_time=(4.0, 2.0)).names


def test_the_default_lags_hold_a_known_delay_with_a_long_tail():
    deviation = 3.0
    counts = rj.Counts.from_bins(np.arange(81), np.random.default_rng(0).poisson(30, 80))
    default = rj.posterior(counts, generation_time=(1.3, deviation))
    delay = stats.gamma((1.3 / deviation) ** 2, scale=deviation**2 / 1.3)
    assert delay.sf(default.to_model(default.start).transmission.lags) < 0.02


@pytest.mark.slow
def test_noise_about_a_season_is_not_taken_for_clustering():
    edges, random = 7.0 * np.arange(105), np.random.default_rng(1)
    means = 30 * np.exp(np.cos(2 * np.pi * (edges[1:] - 3.5) / 365.25))
    counts = rj.Counts.from_bins(edges, random.poisson(means * random.gamma(10, 0.1, 104)))
    assert said(rj.fit(counts, with_background(rj.backgrounds.Seasonal(1.0, 365.25)), method="filter"), "no clustering")


@pytest.mark.parametrize(("size", "power"), [(15, 4.0), (100, 1.9), (100, 0.5), (3000, 1.15)])
def test_the_bound_that_a_fit_warns_by_is_the_exact_p_value_where_that_is_small(size, power):
    pit = ((np.arange(size) + 0.5) / size) ** power
    exact = stats.kstest(pit, "uniform").pvalue
    assert exact < 0.01
    assert _uniformity_bound(pit) == pytest.approx(exact, rel=0.01)
