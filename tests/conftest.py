"""Simulated counts and their fit, which tests in several folders share."""

import warnings

import jax
import numpy as np
import pytest

import recjax as rj
from tests.binned import simulated, with_values
from tests.renewal.cases import SIZES, grouped, weeks


@pytest.fixture(scope="session")
def counts():
    weekly = simulated()
    return rj.Counts.from_bins(weekly.edges, weekly.values, time_unit="day", origin="2001-01-07")


@pytest.fixture(scope="session")
def fit(counts):
    return rj.fit(counts, method="filter")


@pytest.fixture(scope="session")
def noisy(counts):
    """The first 150 weeks, with reports that are 40% off."""
    random = np.random.default_rng(1)
    return with_values(counts, random.poisson(counts.values[:150] * random.gamma(1 / 0.16, 0.16, 150)))


@pytest.fixture(scope="session")
def places():
    """Fifty weeks in three places, whose transmission drifts together."""
    truth = grouped(rj.Reporting(error=0.1), common_drift=0.25, common_persistence=30.0)
    labels = {"groups": ["01", "02", "06"], "population": 1e6 * SIZES, "origin": "2023-01-01", "total_name": "US"}
    return jax.device_get(rj.simulate_counts(jax.random.key(0), truth, weeks(np.full((50, 3), 60), **labels)))


@pytest.fixture(scope="session")
def places_fit(places):
    with warnings.catch_warnings(action="ignore", category=rj.RecjaxWarning):
        return rj.fit(places)
