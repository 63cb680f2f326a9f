"""Tables with several streams."""

import numpy as np
import pandas as pd
import pytest

import recjax as rj

DAYS = pd.date_range("2025-01-04", periods=6, freq="7D")


def rows(target, place, values, skip=0):
    return pd.DataFrame({"target_end_date": DAYS[skip:], "location": place, "target": target, "observation": values})


@pytest.fixture
def hub():
    visits = [rows("visits", place, [0.0102, 0.02, 0.031, 0.02, 0.01, 0.005]) for place in ("01", "US")]
    stays = [
        rows("stays", *pair, skip=2) for pair in (("01", [5, 9, 7, 3]), ("02", [1, 4, 2, 8]), ("US", [6, 13, 9, 11]))
    ]
    return pd.concat([*visits, *stays])


def test_streams_are_laid_on_the_same_weeks_and_places(hub):
    counts = rj.read(hub, by="location", stream="target")
    assert (counts.streams, counts.groups, counts.total_name) == (("stays", "visits"), ("01", "02"), "US")
    np.testing.assert_array_equal(counts.values[:, 0], [np.nan, np.nan, 5, 9, 7, 3])
    np.testing.assert_array_equal(counts.stream("visits").values[:2], [[10_200, np.nan], [20_000, np.nan]])
    assert str(counts.dates()[0]).startswith("2024-12-29")
    assert rj.read(hub, by="location", stream="target", where={"target": "stays"}).streams == ("stays",)
    with pytest.raises(rj.InputError, match="Choose from stays"):
        counts.stream("deaths")


def test_what_is_left_out_is_named(hub):
    with pytest.warns(rj.RecjaxWarning, match="Left out '09' of 'visits'"):
        rj.read(pd.concat([hub, rows("visits", "09", [0.3, 0.1, 0.2, 0.5, 0.1, 0.2])]), by="location", stream="target")
    late = hub.assign(as_of=np.where(hub["target"] == "visits", "2025-06-01", "2025-02-12"))
    with pytest.warns(rj.RecjaxWarning) as caught:
        counts = rj.read(late, by="location", stream="target", versions="as_of", known_on="2025-02-13")
    assert counts.streams == ("stays",)
    assert any("nothing was known" in str(one.message) for one in caught)


def test_columns_are_streams_in_their_order():
    table = pd.DataFrame({"date": DAYS, "deaths": [0, 1, 0, 2, 3, 1], "cases": [10, 20, 35, 30, 12, 9]})
    counts = rj.read(table, stream=["cases", "deaths"])
    assert (counts.total, counts.stream("deaths").total) == (116, 7)
    with pytest.warns(rj.RecjaxWarning, match="set stream="):
        rj.read(table, by=True)


def test_a_proportion_is_pointed_to_a_stream():
    table = pd.DataFrame({"date": DAYS, "value": [0.0102, 0.02, 0.031, 0.02, 0.01, 0.005]})
    with pytest.raises(rj.InputError, match='stream="value"'):
        rj.read(table, count="value")
    with pytest.warns(rj.RecjaxWarning, match="count per million"):
        assert rj.read(table, stream="value").values[0] == 10_200


def test_proportions_are_never_added_up_and_percentages_are_refused():
    table = pd.DataFrame({"date": pd.date_range("2025-01-06", periods=21), "cases": 200, "share": 0.02})
    with pytest.raises(rj.InputError, match="cannot be added up"):
        rj.read(table, stream=["cases", "share"], period="week")
    with pytest.raises(rj.InputError, match="by 100"):
        rj.read(table.assign(share=1.14), stream=["cases", "share"])


@pytest.mark.parametrize(("period", "periods"), [(None, 42), ("week", 6)])
def test_a_sparse_stream_of_a_line_list_keeps_its_zeros(period, periods):
    days = pd.date_range("2025-01-06", periods=42)
    table = pd.DataFrame({"date": [*days.repeat(3), *days[[10, 14, 14, 20]]], "type": ["case"] * 126 + ["death"] * 4})
    deaths = rj.read(table, stream="type", count=False, period=period, weeks="iso" if period else None).stream("death")
    assert (deaths.total, deaths.reported.sum()) == (4, periods)


def test_streams_must_share_their_periods():
    weekly, shifted = rj.Counts.from_bins([0, 7, 14], [1, 2]), rj.Counts.from_bins([1, 8, 15], [1, 2])
    with pytest.raises(rj.InputError, match="share their periods"):
        rj.Counts.from_streams({"a": weekly, "b": shifted})


@pytest.mark.parametrize(
    ("option", "shares", "advice"),
    [("reported", [0.7, 0.9, 1], "versions="), ("versions", [0.7, 0.2, 0.1], "reported=")],
)
def test_totals_and_additions_that_are_mixed_up_are_named(option, shares, advice):
    cells = [
        (day, day + pd.Timedelta(weeks=1 + k), round(100 * share)) for day in DAYS for k, share in enumerate(shares)
    ]
    with pytest.raises(rj.InputError, match=f"in {advice} and not"):
        rj.read(pd.DataFrame(cells, columns=["date", "known", "cases"]), time="date", **{option: "known"})
