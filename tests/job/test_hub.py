"""A hub's folder: its rules for names, its units, its nation, and a round from one command."""

import copy
import json

import numpy as np
import pandas as pd
import pytest
import yaml

import recjax as rj
from recjax.cli import main
from recjax.job.metadata import Metadata
from recjax.job.targets import as_proportions, on_own_scale, whole_of
from tests.hubs import CONFIG, LEVELS, WEEKS, listing, task

NAME = {"type": "string", "pattern": "^[a-zA-Z]+$", "maxLength": 6}
SCHEMA = {
    "properties": {
        "team_abbr": NAME,
        "model_abbr": NAME,
        "license": {"description": "For the\nforecasts: yours", "enum": ["CC0-1.0", "ODbL"]},
        "model_contributors": {"type": "array", "items": {"required": ["name", "email"]}},
        "citation": {"type": "string"},
    },
    "required": ["license", "model_contributors"],
    "oneOf": [{"required": ["team_abbr", "model_abbr"]}, {"required": ["model_id"]}],
}
PLACES = {
    "location": ["US", "01", "02", "06"],
    "location_name": ["The nation", "Avon", "$Bure$", "Colne"],
    "population": [1e12, 5e5, 1e6, 1.5e6],
}


@pytest.fixture
def hub(tmp_path):
    for folder in ("hub-config", "target-data", "auxiliary-data"):
        (tmp_path / "hub" / folder).mkdir(parents=True)
    admin = {"file_format": ["csv"], "timezone": "US/Eastern"}
    for name, content in {"tasks": CONFIG, "admin": admin, "model-metadata-schema": SCHEMA}.items():
        (tmp_path / "hub" / "hub-config" / f"{name}.json").write_text(json.dumps(content))
    pd.DataFrame(PLACES).to_csv(tmp_path / "hub" / "auxiliary-data" / "locations.csv", index=False)
    return tmp_path / "hub"


def weekly(places):
    days = pd.Index(pd.date_range(end=WEEKS[3], periods=len(places.values), freq="7D"), name="target_end_date")
    return pd.DataFrame(places.values, days, list(places.groups))


def long(wide):
    return wide.melt(var_name="location", value_name="observation", ignore_index=False).reset_index()


def run(hub, *more):
    given = [f"hub={hub}", "team=ABC-recjax", "paths=400", f"hydra.run.dir={hub.parent / 'run'}"]
    return main(["experiment=forecast", *given, *more])


def test_the_stub_has_the_required_fields(hub):
    stub = Metadata.of(hub, "NO-recjax").stub()
    blank = {"license": None, "model_contributors": None}
    assert yaml.safe_load(stub) == blank | {"team_abbr": "NO", "model_abbr": "recjax"}
    assert "One of CC0-1.0, ODbL" in stub and "each with name, email" in stub
    assert Metadata.of(hub / "target-data", "A1-long_model_name").stub() == ""


@pytest.mark.parametrize(
    ("team", "words"),
    [("ABC-recjaxx", "model_abbr 'recjaxx' may have at most 6"), ("A1-b", "team_abbr 'A1' must match"), ("A", "team=")],
)
def test_names_are_refused_before_the_data_are_read(hub, capsys, team, words):
    assert run(hub, f"team={team}") != 0
    assert words in capsys.readouterr().err


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ("horizon_zero=2", "gives 2024-01-01, which ends no period"),
        ("reference_date=2024-02-03", "not within the 4 periods"),
        ("data.by=place", "data.by must name one of"),
        ("change_thresholds=[1,2]", "two rising numbers"),
    ],
)
def test_bad_options_are_refused_before_the_fit(hub, capsys, given, words):
    stays = pd.DataFrame({"01": [3, 9, 5, 8], "02": [7, 2, 6, 4]}, pd.Index(WEEKS[:4], name="target_end_date"))
    long(stays).assign(target="stays").to_csv(hub / "target-data" / "time-series.csv", index=False)
    assert run(hub, given) != 0
    assert words in capsys.readouterr().err


def test_a_broken_schema_is_named(hub):
    (hub / "hub-config" / "model-metadata-schema.json").write_text("[]")
    with pytest.raises(rj.InputError, match="Cannot use hub-config/model-metadata-schema"):
        Metadata.of(hub, "A-b")


@pytest.mark.parametrize(
    ("units", "limits", "whole"),
    [
        ("count", {}, None),
        ("Percentage of visits", {}, 100),
        ("percent", {"maximum": 1}, 1),
        ("rate per 100,000 population", {}, 1e5),
        ("cases per 100k", {}, 1e5),
    ],
)
def test_units_are_read_from_the_target(units, limits, whole):
    assert whole_of({"target_units": units}, {"output_type": {"quantile": listing(LEVELS, **limits)}}) == whole


def test_percentages_become_proportions_even_if_whole_or_small():
    cells, whole = as_proportions(pd.Series(["2", "0.5", "3.5 %", "NA"]), "visits", 100)
    assert (list(map(float, cells[:3])), cells[3], whole) == ([0.02, 0.005, 0.035], "NA", 100)
    assert [as_proportions(pd.Series(each), "x", None)[1] for each in (["0.1", "0"], ["1", "0"])] == [1, None]
    with pytest.raises(rj.InputError, match="out of 100, but its data hold '250'"):
        as_proportions(pd.Series(["2", "250"]), "visits", 100)


def test_the_nation_is_on_the_scale_of_its_own_row():
    """With weights of 1 and 3, the places' mean is 5 in the past and 10 ahead."""
    past, paths = np.tile([2.0, 6.0], (6, 1)), np.array([[[2.0, 6.0], [2.0, 6.0], [4.0, 12.0]]])
    weights = np.array([1, 3])
    _, found = on_own_scale(np.array([50, 6, 6, 6, 7, np.nan]), past, paths, weights, 2)
    np.testing.assert_allclose(found, [[7, 7, 14]])
    np.testing.assert_allclose(on_own_scale(np.full(6, np.nan), past, paths, weights, 2)[1], [[5, 5, 10]])


@pytest.mark.slow
def test_one_command_writes_a_round_that_hubdata_reads(places, hub):
    hubdata, folder = pytest.importorskip("hubdata"), hub.parent / "run"
    config = copy.deepcopy(CONFIG)
    config["rounds"][0]["submissions_due"] = {"relative_to": "reference_date", "start": -6, "end": -3}
    percent = config["rounds"][0]["model_tasks"][1]
    percent["target_metadata"][0]["target_units"] = "percent"
    percent["output_type"]["quantile"]["value"]["maximum"] = 100
    (hub / "hub-config" / "tasks.json").write_text(json.dumps(config))
    stays = weekly(places)
    visits = (stays.iloc[:, :2] + 1) * np.random.default_rng(0).lognormal(0, 0.1, (len(stays), 2)) / 100
    visits = visits.assign(US=2 * (visits["01"] + 2 * visits["02"]) / 3).round(2)  # twice the weighted mean
    parts = {"stays": stays.assign(US=stays.sum(axis=1))[10:], "visits": visits.assign(**{"09": visits["01"] + 1})}
    rows = pd.concat(long(part).assign(target=name) for name, part in parts.items())
    rows.to_parquet(hub / "target-data" / "time-series.parquet", index=False)
    with (hub / "auxiliary-data" / "locations.csv").open("a") as file:
        file.write("09,Derwent,100000\n")

    assert run(hub) == 0
    (folder / "model-output").rename(hub / "model-output")
    assert (hub / "model-output" / "ABC-recjax" / f"{WEEKS[4]}-ABC-recjax.csv").exists()
    assert yaml.safe_load((folder / "model-metadata" / "ABC-recjax.yml").read_text())["team_abbr"] == "ABC"
    table = hubdata.connect_hub(hub).get_dataset().to_table().to_pandas()
    assert set(table["model_id"]) == {"ABC-recjax"}
    places_of = table.groupby("target")["location"].agg(set)
    assert places_of["visits"] == {"US", "01", "02"}
    assert all(places_of[name] == {"US", "01", "02", "06"} for name in ("stays", "change", "peak size", "peak week"))
    medians = table.query("output_type_id == '0.5' and horizon < 1")
    medians = medians.set_index(["horizon", "target", "location"])["value"].sort_index()
    assert medians[-1, "stays", "02"] == stays["02"].iloc[-1]
    assert medians[-1, "visits"].to_dict() == pytest.approx(visits.iloc[-1].to_dict())
    ahead = medians[0, "visits"]
    assert ahead["US"] == pytest.approx(2 * (ahead["01"] + 2 * ahead["02"]) / 3, rel=0.1)
    # No change is large among the trillion people that the hub gives the nation.
    assert table.query("location == 'US' and output_type_id == 'stable'")["value"].min() > 0.99
    warnings = " ".join(json.loads((folder / "result.json").read_text())["warnings"])
    assert "The round of 2023-12-30 closed on 2023-12-27" in warnings and "Left out Derwent of" in warnings
    drawn = {"forecast", "forecast_groups", "stream_1", "stream_1_groups", "change_0", "peak_size_1", "peak_week_2"}
    assert drawn <= {path.stem for path in folder.glob("*.png")}
    page = (folder / "report.html").read_text()
    assert "Colne" in page and "in the last week stays in hospital are" in page
    assert page.index("Are stays in hospital rising?") < page.index("What was read") < page.index("<h2>Estimates")


@pytest.mark.slow
def test_a_hub_of_percentages_alone_whose_rounds_are_on_mondays(places, hub):
    only, folder = task("ili", "continuous", {"quantile": listing(LEVELS, maximum=100)}), hub.parent / "run"
    only["target_metadata"][0]["target_units"] = "percent"
    only["task_ids"]["reference_date"]["optional"] = ["2023-12-18", "2023-12-25"]
    only["task_ids"]["horizon"]["optional"] = [1, 2]
    due = {"start": "2023-12-20", "end": "2999-01-01"}
    config = {"rounds": [CONFIG["rounds"][0] | {"model_tasks": [only], "submissions_due": due}]}
    (hub / "hub-config" / "tasks.json").write_text(json.dumps(config))
    noise = np.random.default_rng(0).lognormal(0, 0.05, (len(places.values), 3))
    shares = (0 * weekly(places) + [1.0, 2.0, 4.0] * noise).round(2)
    long(shares.assign(US=shares.mean(axis=1).round(2))).to_csv(hub / "target-data" / "time-series.csv", index=False)

    assert run(hub, "reference_date=2023-12-25") == 0
    table = pd.read_csv(folder / "model-output" / "ABC-recjax" / "2023-12-25-ABC-recjax.csv", dtype={"location": str})
    assert set(zip(table["horizon"], table["target_end_date"], strict=True)) == {(1, "2023-12-30"), (2, "2024-01-06")}
    for each in (table, pd.read_csv(folder / "forecast.csv", dtype={"location": str})):
        medians = each.query("output_type_id == 0.5 and horizon == 1").set_index("location")["value"]
        assert medians.to_dict() == pytest.approx({"01": 1, "02": 2, "06": 4, "US": 7 / 3}, rel=0.15)
    result = json.loads((folder / "result.json").read_text())
    assert "closes on 2999-01-01" in " ".join(result["notes"]) and "million" not in " ".join(result["warnings"])
    assert "Ili in hospital, The nation, in the week to 2023-12-30: median 2." in (folder / "report.html").read_text()
