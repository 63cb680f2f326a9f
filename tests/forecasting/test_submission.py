"""A hub's round, from made-up paths."""

import copy

import numpy as np
import pandas as pd
import pytest
import yaml

import recjax as rj
from recjax.forecasting.hubs import of_target, read_hub
from recjax.forecasting.rounds import Round
from recjax.forecasting.submission import check, submission
from recjax.job.running import CONFIGS
from tests.hubs import CONFIG, WEEKS, series


@pytest.fixture(scope="module")
def written():
    """Half of the paths peak at 130 in the sixth week, and half at 100 in the fourth."""
    paths = np.tile([[10, 20, 50, 100, 108, 130, 60, 30, 20, 10], [10, 20, 50, 100, 85, 40, 30, 20, 10, 5]], (500, 1))
    one = Round.of(CONFIG, WEEKS[3])
    found = submission(one, {"stays": series({"01": paths})}, {"01": 1e6}, [[0.3, 1.7], [0.5, 3]])
    return one, found.table, found.lacking


def test_each_target_follows_from_the_paths(written):
    one, table, lacking = written
    assert (one.date, lacking) == (WEEKS[4], ["visits"])

    def values(query):
        return table.query(query).set_index("output_type_id")["value"].astype(float)

    assert values("target == 'stays' and horizon == -1 and output_type == 'quantile'").tolist() == [100] * 3
    assert values("target == 'peak size'")[[0.05, 0.95]].tolist() == [100, 130]
    assert values("target == 'peak week'")[[WEEKS[3], WEEKS[5]]].tolist() == pytest.approx([0.5, 0.5], abs=0.005)
    assert values("target == 'change' and horizon == 0").tolist() == pytest.approx([0, 0.5, 0.5, 0, 0], abs=0.005)
    assert values("target == 'change' and horizon == 1").tolist() == pytest.approx([0.5, 0, 0, 0, 0.5], abs=0.005)
    joint = table.query("output_type == 'sample'").groupby("output_type_id")["value"].agg(tuple)
    assert (len(joint), set(joint)) == (20, {(100, 108, 130), (100, 85, 40)})


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda table: table.iloc[1:], "ids of its quantile"),
        (lambda table: table.drop(3), "20 to 20 samples"),
        (lambda table: pd.concat([table, table[:1]]), "repeats"),
        (lambda table: table.replace({"location": {"01": "99"}}), "no task allows"),
        (lambda table: table.assign(value=table["value"].mask(table.index == 0, 500)), "quantiles fall"),
        (lambda table: table.assign(value=table["value"].mask(table.index == 0, -1)), "limits"),
        (lambda table: table.assign(value=table["value"].mask(table["output_type"] == "pmf", 0.3)), "add up"),
    ],
)
def test_a_table_that_breaks_the_tasks_is_refused(written, spoil, words):
    with pytest.raises(rj.InputError, match=words):
        check(spoil(written[1]), written[0])


def test_required_locations_and_unknown_rounds_are_named(written):
    config = copy.deepcopy(CONFIG)
    config["rounds"][0]["model_tasks"][0]["task_ids"]["location"]["required"] = ["US"]
    with pytest.raises(rj.InputError, match="required location US"):
        check(written[1], Round.of(config, WEEKS[3]))
    with pytest.raises(rj.InputError, match="no round on 2023-12-03"):
        Round.of(CONFIG, "", "2023-12-03")


def test_other_teams_rows_are_chosen_by_target(written, tmp_path):
    stays = (
        written[1]
        .query("target == 'stays' and output_type == 'quantile'")
        .astype({"output_type_id": float, "value": float})
    )
    pd.concat([stays, stays.assign(target="visits", value=0.01)]).to_parquet(
        file := tmp_path / "2023-12-30-A-b.gz.parquet"
    )
    table = read_hub(file)
    assert set(table["model_id"]) == {"A-b"}
    assert [set(of_target(table, name)["target"]) for name in (None, "visits")] == [{"stays"}, {"visits"}]
    with pytest.raises(rj.InputError, match="not clear"):
        of_target(table.query("target == 'visits'"), None)


@pytest.mark.parametrize(("step", "edges"), [(0, (30, 170)), (1, (50, 300)), (2, (70, 400)), (3, (100, 500))])
def test_the_default_thresholds_are_those_of_flusight_in_2025_26(step, edges):
    """Its README: stable below the first rate or under 10 admissions, and large from the second rate on."""
    thresholds = yaml.safe_load((CONFIGS / "experiment" / "forecast.yaml").read_text())["change_thresholds"]
    config = copy.deepcopy(CONFIG)
    config["rounds"][0]["model_tasks"][2]["task_ids"]["horizon"]["optional"] = [step]

    def category(change, people=1e7):
        paths = np.full((50, 10), 1000) + change * (np.arange(10) == 4 + step)
        found = submission(Round.of(config, WEEKS[3]), {"stays": series({"01": paths})}, {"01": people}, thresholds)
        return found.targets["change"][1].set_index("output_type_id")["value"].astype(float).idxmax()

    changes = [edges[0] - 1, edges[0], edges[1] - 1, edges[1]]
    assert [category(change) for change in changes] == ["stable", "increase", "increase", "large_increase"]
    assert [category(-change) for change in changes] == ["stable", "decrease", "decrease", "large_decrease"]
    assert [category(change, 1e5) for change in (9, 10)] == ["stable", "large_increase"]


def test_the_peak_week_of_a_share_is_its_highest():
    paths = np.tile([0.01, 0.02, 0.03, 0.031, 0.03, 0.02, 0.01, 0.01, 0.01, 0.01], (1000, 1))
    found = submission(Round.of(CONFIG, WEEKS[3]), {"visits": series({"01": paths}, 1.0)}, {"01": 1e6}, [[1, 2]])
    assert found.targets["peak week"][1].set_index("output_type_id")["value"][WEEKS[3]] > 0.99
    assert found.lacking == ["stays", "change"]
