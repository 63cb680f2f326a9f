"""The figures that the report computes itself, against direct calculation."""

import dataclasses
import math

import numpy as np
import pytest

import recjax as rj
from recjax.report import Report, events, fits, maps


def test_the_map_of_intensity_is_the_time_average():
    times, places = np.array([1.0, 4.0]), np.array([[0.5, 1.0], [100.5 / 201, 2 * 50.5 / 201]])
    cases = rj.Events.from_times(times, end=5.0, locations=places)
    centres = np.stack(np.meshgrid(*np.outer([1, 2], (np.arange(201) + 0.5) / 201), indexing="ij"), axis=-1)
    caused = 0.7 * -np.expm1(-0.5 * (5 - times))

    def mapped(sigma):
        space = rj.spatial.Gaussian(sigma, region=[[0, 1], [0, 2]])
        return maps.mean_intensity(dataclasses.replace(rj.hawkes(0.3, 0.7, 0.5), space=space), cases)

    squares = np.sum((centres[:, :, None] - places) ** 2, axis=-1)
    expected = 0.3 + np.exp(-squares / (2 * 0.1**2)) / (2 * math.pi * 0.1**2) @ caused / 5
    np.testing.assert_allclose(mapped(0.1), expected, rtol=1e-4)
    # A kernel far narrower than a cell keeps its mass.
    assert mapped(1e-5).mean() * 2 * 5 == pytest.approx(0.3 * 2 * 5 + caused.sum())


def test_infectors_are_scored_only_where_they_are_known_and_earlier():
    cases, report = rj.Events.from_times([0.0, 1.0, 1.0, 2.0, 3.0, 3.0], end=4.0), Report("Title")
    events.add_infectors(report, cases, np.array([-1, 0, 0, 2, 3, 3]), recorded=np.array([-1, 0, 1, 1, 3, -1]))
    assert report.result["infectors"] == pytest.approx(
        {"cases": 3, "agreed": 2, "share": 2 / 3, "by_chance": (1 + 1 / 3 + 1 / 4) / 3}
    )
    assert report.warnings[0].startswith("1 of the recorded infectors")


def test_delays_are_given_in_a_readable_unit():
    assert fits.duration("year", 1 / 225) == "1.62 days"
    assert fits.duration("minute", 0.5, 2.0) == "0.5 to 2 minutes"
