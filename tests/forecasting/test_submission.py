"""A hub's round, from made-up paths and from one command."""

import copy
import json

import numpy as np
import pandas as pd
import pytest

import recjax as rj
from recjax.cli import main
from recjax.forecasting.hubs import of_target, read_hub
from recjax.forecasting.submission import CHANGES, Paths, Round, check, submission

WEEKS = list(pd.date_range("2023-12-02", periods=10, freq="7D").astype(str))
LEVELS = [0.05, 0.5, 0.95]


def task(target, kind, outputs, ahead=True):
    ids = {"reference_date": WEEKS, "target": [target], "location": ["US", "01", "02", "06"]}
    ids |= {"horizon": [-1, 0, 1] if ahead else None, "target_end_date": WEEKS if ahead else None}
    about = {"target_id": target, "target_name": f"{target} in hospital", "target_keys": {"target": target}}
    return {
        "task_ids": {name: {"required": None, "optional": values} for name, values in ids.items()},
        "output_type": outputs,
        "target_metadata": [about | {"target_type": kind, "is_step_ahead": ahead}],
    }


def listing(ids, **limits):
    return {
        "output_type_id": {"required": ids},
        "is_required": False,
        "value": {"type": "double", "minimum": 0, **limits},
    }


SAMPLES = {"type": "character", "max_length": 15, "min_samples_per_task": 20, "max_samples_per_task": 20}
SAMPLES = {"output_type_id_params": SAMPLES | {"compound_taskid_set": ["location", "target"]}, "is_required": False}
TASKS = [
    task("stays", "continuous", {"quantile": listing(LEVELS), "sample": SAMPLES | {"value": {"type": "integer"}}}),
    task("visits", "continuous", {"quantile": listing(LEVELS, maximum=1)}),
    task("change", "ordinal", {"pmf": listing(list(CHANGES), maximum=1)}),
    task("peak size", "continuous", {"quantile": listing(LEVELS)}, ahead=False),
    task("peak week", "date", {"pmf": listing(WEEKS, maximum=1)}, ahead=False),
]
CONFIG = {"rounds": [{"round_id_from_variable": True, "round_id": "reference_date", "model_tasks": TASKS}]}


@pytest.fixture(scope="module")
def written():
    """Half of the paths peak at 130 in the sixth week, and half at 100 in the fourth."""
    paths = np.tile([[10, 20, 50, 100, 108, 130, 60, 30, 20, 10], [10, 20, 50, 100, 85, 40, 30, 20, 10, 5]], (500, 1))
    one = Round.of(CONFIG, WEEKS[3])
    return one, *submission(one, {"stays": Paths(WEEKS, {"01": 1.0 * paths})}, {"01": 1e6}, [[0.3, 1.7], [0.5, 3]])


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


@pytest.mark.slow
def test_one_command_writes_a_round_that_hubdata_reads(places, tmp_path):
    hubdata, hub = pytest.importorskip("hubdata"), tmp_path / "hub"
    for folder in ("hub-config", "target-data", "auxiliary-data"):
        (hub / folder).mkdir(parents=True)
    (hub / "hub-config" / "tasks.json").write_text(json.dumps(CONFIG))
    (hub / "hub-config" / "admin.json").write_text(json.dumps({"file_format": ["csv"]}))
    people = {
        "location": ["01", "02", "06"],
        "location_name": ["Avon", "Bure", "Colne"],
        "population": [5e5, 1e6, 1.5e6],
    }
    pd.DataFrame(people).to_csv(hub / "auxiliary-data" / "locations.csv", index=False)
    days = pd.Index(pd.date_range(end=WEEKS[3], periods=len(places.values), freq="7D"), name="target_end_date")
    stays = pd.DataFrame(places.values, days, list(places.groups))
    visits = (stays.iloc[:, :2] + 1) * np.random.default_rng(0).lognormal(0, 0.1, (len(days), 2)) / 1e4
    parts = {"stays": stays.assign(US=stays.sum(axis=1))[10:], "visits": visits.round(4)}
    long = [
        part.melt(var_name="location", value_name="observation", ignore_index=False).assign(target=name)
        for name, part in parts.items()
    ]
    pd.concat(long).reset_index().to_parquet(hub / "target-data" / "time-series.parquet")

    assert (
        main(["experiment=forecast", f"hub={hub}", "team=ABC-recjax", "paths=400", f"hydra.run.dir={tmp_path / 'run'}"])
        == 0
    )
    (tmp_path / "run" / "model-output").rename(hub / "model-output")
    assert (hub / "model-output" / "ABC-recjax" / f"{WEEKS[4]}-ABC-recjax.csv").exists()
    table = hubdata.connect_hub(hub).get_dataset().to_table().to_pandas()
    assert set(table["model_id"]) == {"ABC-recjax"}
    places_of = table.groupby("target")["location"].agg(set)
    assert places_of["visits"] == {"US", "01", "02"}
    assert all(places_of[name] == {"US", "01", "02", "06"} for name in ("stays", "change", "peak size", "peak week"))
    medians = table.query("output_type_id == '0.5' and location == '02' and horizon == -1").set_index("target")["value"]
    assert medians.to_dict() == pytest.approx({"stays": stays["02"].iloc[-1], "visits": visits["02"].round(4).iloc[-1]})
    page = (tmp_path / "run" / "report.html").read_text()
    assert "Colne" in page and "in the last week stays in hospital are" in page
    assert page.index("Are stays in hospital rising?") < page.index("What was read") < page.index("<h2>Estimates")
