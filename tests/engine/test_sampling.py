"""Sampled sums and their stated error against the full sums, on simulated catalogues with large clusters."""

import warnings

import numpy as np
import pytest

import recjax as rj

pytestmark = pytest.mark.long_running


def etas(alpha=0.0, c=0.01, p=1.2, gamma=0.8, radius=0.5, q=1.6):
    return rj.Model(
        rj.backgrounds.Constant(3e-4),
        rj.productivities.PowerLaw(0.3, alpha),
        rj.kernels.Omori(c, p),
        rj.productivities.MarkScaling(1.5, 0.0, gamma=gamma),
        rj.spatial.PowerLaw(radius, q, region=[[0, 100], [0, 100]]),
    )


def sequence(seed, spread=0.5, mainshock=4.5, tail=0.3, fault=0.0):
    """One mainshock, 4,000 aftershocks and 2,000 scattered events."""
    random = np.random.default_rng(seed)
    lags = 0.01 * random.pareto(tail, 6000)
    times = np.r_[300, 300 + lags[lags < 600][:4000], random.uniform(0, 1000, 2000)]
    places = np.r_[50 + spread * random.normal(size=(4001, 2)), random.uniform(0, 100, (2000, 2))]
    marks = np.r_[mainshock, random.exponential(0.43, 6000)]
    places[:4001] += fault * random.uniform(-1, 1, (4001, 1))
    return rj.Events.from_times(times, 0, 1000, marks=marks, locations=places)


def swarms(seed):
    """Twelve clusters of very different sizes, lengths and widths."""
    random = np.random.default_rng(seed)
    own = random.choice(12, 6001, p=random.dirichlet(np.ones(12)))
    times = random.uniform(0, 800, 12)[own] + (10 ** random.uniform(-2, 1, 12))[own] * random.exponential(size=6001)
    widths = 10 ** random.uniform(-1.5, 0.5, (12, 1))
    places = random.uniform(20, 80, (12, 2))[own] + widths[own] * random.normal(size=(6001, 2))
    return rj.Events.from_times(times, 0, 1000, marks=random.exponential(0.43, 6001), locations=places)


CATALOGUES = {
    "one sequence": (etas(), lambda: sequence(0)),
    "with alpha below 0": (etas(alpha=-0.1), lambda: sequence(1)),
    "with alpha above 0": (etas(alpha=0.3), lambda: sequence(2)),
    "a wide sequence": (etas(radius=0.1), lambda: sequence(3, 3.0, 6.0)),
    "along a fault": (etas(0.2, 0.001, 1.05), lambda: sequence(4, 0.2, 5.0, 0.15, 20.0)),
    "narrow kernels": (etas(gamma=1.5, radius=0.02, q=2.5), lambda: sequence(5, 1.0)),
    "swarms": (etas(), lambda: swarms(6)),
}


@pytest.mark.parametrize("name", CATALOGUES)
def test_the_stated_error_holds_and_a_large_one_warns(name):
    model, events = CATALOGUES[name][0], CATALOGUES[name][1]()
    with warnings.catch_warnings(record=True, action="always") as caught:
        sampled = rj.log_likelihood(model, events)
    stated, error = float(rj.sampling_error(model, events)), sampled - rj.log_likelihood(model, events, method="scan")
    assert abs(error) < stated < 0.002 * events.total
    assert [f"off by {stated:.1f}" in str(one.message) for one in caught] == [True] * (stated > 2)


def test_the_stated_error_holds_where_a_few_large_events_decide_it():
    """At alpha = 1, a large event at a low intensity has thousands of offspring, by a number that was sampled."""
    model, events = etas(alpha=1.0), sequence(7, 0.7, 5.0, 0.15, 30.0)
    with warnings.catch_warnings(action="ignore"):
        error = rj.log_likelihood(model, events) - rj.log_likelihood(model, events, method="scan")
    assert abs(error) < rj.sampling_error(model, events) < 10 * abs(error) + 10


def test_full_sums_have_no_error():
    assert rj.sampling_error(etas(), sequence(0).window(end=200.0)) == 0
