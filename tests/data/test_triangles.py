"""Reporting triangles as data."""

import numpy as np
import pytest

import recjax as rj
from recjax.data.triangles import as_known
from tests.renewal.cases import triangle


def test_counts_as_they_stood_hold_nothing_later():
    reports = np.random.default_rng(3).poisson(5, (12, 4)).cumsum(axis=1)
    then, wanted = as_known(triangle(reports), 7), triangle(reports[:7])
    np.testing.assert_array_equal(then.values, wanted.values)
    np.testing.assert_array_equal(then.reports, wanted.reports)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"reports": [[1, 2], [2, np.nan]]}, "running totals"),
        ({"reports": [3, 2]}, "second axis"),
        ({"reports": [[-1, 3], [2, np.nan]]}, "whole numbers"),
        ({"imported": [1]}, "shape of values"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises(rj.InputError, match=words):
        rj.Counts.from_bins(range(3), [3, 2], **options)
