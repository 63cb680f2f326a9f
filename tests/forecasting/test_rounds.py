"""A round's dates, from tasks.json."""

import pandas as pd
import pytest

import recjax as rj
from recjax.forecasting.rounds import Round
from tests.hubs import TASKS

SATURDAY = "2025-01-04"


def weekly(first, weeks):
    return list(pd.date_range(first, periods=weeks, freq="7D").astype(str))


def hub(dates, horizons, ends=None, **more):
    ids = {"origin_date": dates, "horizon": horizons, "target_end_date": ends}
    task = TASKS[0] | {"task_ids": {name: {"required": None, "optional": values} for name, values in ids.items()}}
    return {"rounds": [{"round_id_from_variable": True, "round_id": "origin_date", "model_tasks": [task]} | more]}


@pytest.mark.parametrize(
    ("first", "horizons", "ends", "zero"),
    [
        ("2025-01-11", [-1, 0, 1], None, "2025-01-11"),
        ("2025-01-11", [-1, 0, 1], weekly("2024-12-28", 9), "2025-01-11"),  # a spare week at the start
        ("2025-01-11", [0, 1, 2], weekly("2025-01-04", 7), "2025-01-04"),
        ("2025-01-11", [0, 1, 2], weekly("2025-01-11", 5), "2025-01-11"),  # a list that stops at the last round
        ("2025-01-06", [1, 2], None, "2025-01-04"),
        ("2025-01-08", [0, 1], None, "2025-01-11"),
        ("2025-01-08", [1, 2], weekly("2025-01-18", 6), "2025-01-11"),
        ("2025-01-08", [1, 2], weekly("2025-01-04", 6), "2024-12-28"),
    ],
)
def test_horizon_zero_follows_from_the_hubs_lists(first, horizons, ends, zero):
    one = Round.of(hub(weekly(first, 5), horizons, ends), SATURDAY).placed(SATURDAY, 7)
    assert (one.date, one.zero) == (first, zero)


def test_a_deadline_is_relative_or_absolute():
    def one(due):
        return Round.of(hub(weekly(SATURDAY, 3), [1], submissions_due=due), SATURDAY)

    before = one({"relative_to": "origin_date", "start": -6, "end": -3})
    assert (before.date, before.window(), before.cutoff()) == ("2025-01-11", ("2025-01-05", "2025-01-08"), "2025-01-10")
    after = one({"relative_to": "origin_date", "start": 0, "end": 4})
    assert (after.date, after.window(), after.cutoff()) == (SATURDAY, (SATURDAY, "2025-01-08"), "2025-01-07")
    assert one({"start": "2025-01-02", "end": "2025-01-09"}).window() == ("2025-01-02", "2025-01-09")
    assert one(None).window() is None
    with pytest.raises(rj.InputError, match="relative to 'week'"):
        one({"relative_to": "week", "start": 0, "end": 4})


def test_a_round_may_be_named_by_its_own_date():
    one = Round.of(hub(["2025-01-06"], [1], round_id_from_variable=False, round_id="2025-01-06"), SATURDAY)
    assert (one.column, one.date) == ("origin_date", "2025-01-06")
    with pytest.raises(rj.InputError, match="named by a date"):
        Round.of(hub(["2025-01-06"], [1], round_id_from_variable=False, round_id="first"), SATURDAY)
