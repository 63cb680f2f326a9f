import numpy as np

import recjax as rj


def test_dated_series_are_counted_from_the_earliest_origin():
    series = [
        rj.Events.from_times([1.5, 2.0], 0.0, 5.0, history=[-1.0], time_unit="day", origin=origin)
        for origin in ("2024-03-01", "2024-01-01")
    ]
    stacked = rj.Events.stack(series)
    assert stacked.origin == "2024-01-01"
    for before, after in zip(series, stacked.unstack(), strict=True):
        np.testing.assert_array_equal(after.dates(), before.dates())
    np.testing.assert_array_equal([stacked.start, stacked.history.times[:, 0]], [[60, 0], [59, -1]])
