import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import recjax as rj

NAN = float("nan")


def test_sorting_is_stable_and_carries_marks_and_locations():
    events = rj.Events.from_times([2, 1, 1], end=3, marks=[30, 20, 10], locations=[[3, 3], [2, 2], [1, 1]])
    assert events.to_numpy().tolist() == [1, 1, 2]
    assert events.marks.tolist() == [20, 10, 30]
    assert events.locations[:, 0].tolist() == [2, 1, 3]


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([1], {"end": None}, "end="),
        ([1], {"start": 3}, "empty"),
        ([-1], {}, "history="),
        ([4], {}, "after end"),
        ([1, NAN], {}, r"times\[1\]"),
        ([[1]], {}, "axes"),
        (np.array(["2024-01-01"], "M8[D]"), {}, "recjax.read"),
        ([1], {"marks": [1, 2]}, "one for each"),
        ([1], {"locations": [[1, 2, 3]]}, "one or two"),
        ([1], {"history": [0.5]}, "after start"),
        ([0], {"history": [0]}, "Both history and times"),
        ([1], {"history": [-1], "marks": [1]}, "marks and locations"),
        ([1], {"origin": "2024-01-01"}, "time_unit"),
        ([1], {"origin": "soon", "time_unit": "day"}, "not a date"),
    ],
)
def test_bad_events(times, options, message):
    with pytest.raises(rj.InputError, match=message):
        rj.Events.from_times(times, **{"end": 3} | options)


@given(st.lists(st.lists(st.floats(0, 10), max_size=6), min_size=1, max_size=4))
def test_stacking_and_padding_lose_nothing(series):
    stacked = rj.Events.stack([rj.Events.from_times(times, end=10) for times in series])
    assert stacked.total == sum(map(len, series))
    assert [one.to_numpy().tolist() for one in stacked.pad(8).unstack()] == [sorted(times) for times in series]


def test_a_narrower_window_keeps_earlier_events_as_history():
    events = rj.Events.from_times([1, 2, 3, 4], end=5, history=[-1], time_unit="day").window(2, 3.5)
    assert events.to_numpy().tolist() == [2, 3]
    assert events.history.to_numpy().tolist() == [-1, 1]
    assert events.time_unit == "day"
    with pytest.raises(rj.InputError, match="outside"):
        events.window(0, 3)


def test_both_pass_through_jit_with_their_labels():
    labels = {"time_unit": "weeks", "origin": "2024-01-07", "notes": ["A note."]}
    both = rj.Events.from_times([1], end=2, **labels), rj.Counts.from_bins([1, 2], [1], **labels)
    for data in jax.jit(lambda tree: tree)(both):
        assert (data.total, data.time_unit, data.notes) == (1, "week", ("A note.",))
        assert data.dates()[0] == np.datetime64("2024-01-14")


@pytest.mark.parametrize(
    ("edges", "values", "message"),
    [
        ([0, 1], [1, 2], "one more edge"),
        ([0, 1, 1], [1, 2], "rise"),
        ([0, NAN], [1], "finite"),
        ([0, 1], [-1], "whole numbers"),
        ([0, 1], [0.5], "whole numbers"),
        ([0, 1], [np.inf], "whole numbers"),
    ],
)
def test_bad_counts(edges, values, message):
    with pytest.raises(rj.InputError, match=message):
        rj.Counts.from_bins(edges, values)


@given(st.lists(st.just(NAN) | st.integers(0, 20), min_size=1, max_size=10), st.integers(0, 100))
def test_spreading_and_counting_again_turns_only_unreported_into_zero(values, seed):
    counts = rj.Counts.from_bins(np.arange(len(values) + 1) ** 2, values)
    np.testing.assert_array_equal(counts.reported, ~np.isnan(values))
    np.testing.assert_array_equal(
        rj.Counts.from_events(counts.spread(seed), counts.edges).values, np.nan_to_num(values)
    )


def test_counts_refuse_what_was_not_observed_or_cannot_be_held():
    with pytest.raises(rj.InputError, match="outside"):
        rj.Counts.from_events(rj.Events.from_times([1], end=2), [0, 3])
    with pytest.raises(rj.InputError, match="too many"):
        rj.Counts.from_bins([0, 1], [1e12]).spread()


def test_masked_entries_are_unreported_counts_and_no_times():
    masked = np.ma.masked_equal([1, 9999, 3], 9999)
    np.testing.assert_array_equal(rj.Counts.from_bins(range(4), masked).values, [1, NAN, 3])
    assert masked.data[1] == 9999
    with pytest.raises(rj.InputError, match=r"times\[1\] is masked"):
        rj.Events.from_times(masked, end=10_000)
    with pytest.raises(rj.InputError, match=r"locations\[1, 0\] is masked"):
        rj.Events.from_times([1, 2, 3], end=4, locations=masked)


def test_jitter_names_a_region_that_will_not_do():
    events = rj.Events.from_times([1, 2], end=3, locations=[5, 5])
    with pytest.warns(rj.RecjaxWarning, match="no room"):
        assert events.jittered(1.0).locations.tolist() == [[5], [5]]
    assert np.all(events.jittered(1.0, region=[5, 6]).locations > 5)
    for region, message in [([0, 1], "outside the region"), ([6, 4], "rising"), ([[4, 6], [4, 6]], r"\[x0, x1\]")]:
        with pytest.raises(rj.InputError, match=message):
            events.jittered(1.0, region=region)


@pytest.mark.parametrize("distance", [0.05, 0.7, 30.0])
def test_jitter_stays_in_the_region_and_keeps_an_even_spread_even(distance):
    places = np.random.default_rng(1).random((4000, 2)) * [1, 2]
    past = rj.Events.from_times([-2, -1], -2, 0, locations=[[0.01, 0.01], [50, 50]])
    events = rj.Events.from_times(np.arange(4000), end=4000, locations=places, history=past)
    boxed, moved = events.jittered(distance).locations, events.jittered(distance, region=[[0, 1], [0, 2]])
    assert np.all((boxed >= places.min(axis=0)) & (boxed <= places.max(axis=0)))
    assert np.all((moved.locations > 0) & (moved.locations < [1, 2]))
    assert np.all((moved.locations != places) & (np.abs(moved.locations - places) <= distance))
    assert min(stats.kstest(axis, "uniform").pvalue for axis in (moved.locations / [1, 2]).T) > 1e-3
    assert np.all((moved.history.locations[0] > 0) & (moved.history.locations[0] < [1, 2]))
    assert np.all(np.abs(moved.history.locations - past.locations) <= distance)
