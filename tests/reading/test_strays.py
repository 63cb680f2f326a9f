"""Mistyped dates that would stretch the window of a line list."""

import numpy as np
import pandas as pd
import pytest

import recjax as rj

pytestmark = pytest.mark.filterwarnings("ignore::recjax.RecjaxWarning")
DAYS = pd.date_range("2025-03-03", "2025-05-01")


def cases(rate, **mistyped):
    """At least one case a day, reported on the day. The first rows of the columns given are overwritten."""
    dates = DAYS.repeat(1 + np.random.default_rng(0).poisson(rate - 1, len(DAYS)))
    table = pd.DataFrame({"onset": dates, "reported": dates, "remark": "private"})
    for column, wrong in mistyped.items():
        table.loc[30 : 29 + len(wrong), column] = pd.to_datetime(wrong)
    return table


@pytest.mark.parametrize(
    ("rate", "wrong"),
    [(100, ["2025-05-12"]), (2, ["2025-06-01"]), (2, ["2026-03-12"]), (100, ["2025-05-12", "2026-03-12"])],
)
def test_a_stray_report_raises_a_question(rate, wrong):
    table = cases(rate, reported=wrong)
    with pytest.raises(rj.InputError, match=f'{wrong[-1]}.*leave it out with known_on="2025-05-01"') as caught:
        rj.read(table, time="onset", reported="reported")
    assert "private" not in str(caught.value)
    assert len(rj.read(table, time="onset", reported="reported", known_on="2025-05-01").values) == len(DAYS)


@pytest.mark.parametrize(
    ("wrong", "side", "usual"), [("2025-05-12", "end", "2025-05-01"), ("2025-02-12", "start", "2025-03-03")]
)
def test_a_stray_date_at_either_end_raises_a_question(wrong, side, usual):
    table = cases(30, onset=[wrong])[["onset"]]
    with pytest.raises(rj.InputError, match=f'{wrong} in row.*{side}="{usual}".*{side}="{wrong}"'):
        rj.read(table)
    assert rj.read(table, **{side: usual}).total == len(table) - 1
    assert rj.read(table, **{side: wrong}).total == len(table)


def test_one_case_after_a_weekend_is_read():
    table = cases(30).query("onset.dt.day_of_week < 5 and onset < '2025-04-28'")
    table = pd.concat([table, cases(1).query("onset == '2025-04-28'")])
    assert rj.read(table, time="onset", reported="reported").total == len(table)


def test_the_sparse_tails_of_real_outbreaks_are_read(data_dir):
    ebola = data_dir / "ebola_sierra_leone_2014.csv"
    assert rj.read(ebola, time="date_of_symptom_onset", reported="date_of_sample_tested").total == 8358
    assert rj.read(data_dir / "measles_hagelloch_1861.csv", time="date_of_prodrome").total == 188
