"""The hubs' layout, and backtests beside other teams."""

import dataclasses
import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import recjax as rj
from recjax.cli import main
from recjax.data import in_periods
from recjax.forecasting.scores import sample_scores
from recjax.report import Report
from recjax.report.reproduction import _trends, add_reproduction
from tests.release.record import assert_keeps_released_fields

pytestmark = pytest.mark.filterwarnings("ignore::recjax.RecjaxWarning")

KEY = jax.random.key(0)


def target_table(counts):
    """As a hub writes it: dates end the week, and the nation has rows of its own."""
    dates = (counts.dates()[1:] - np.timedelta64(1, "D")).astype("datetime64[D]")
    wide = pd.DataFrame(counts.values.astype(int), pd.Index(dates, name="date"), list(counts.groups))
    return wide.assign(US=wide.sum(axis=1)).melt(var_name="location", ignore_index=False).reset_index()


def run(folder, *overrides):
    people = json.dumps({"01": 500_000, "02": 1_000_000, "06": 1_500_000})
    reading = ["data.by=location", "data.time={end:date}", f"data.population='{people}'"]
    assert main([*overrides, *reading, f"data.path={folder / 'target.csv'}", f"hydra.run.dir={folder / 'run'}"]) == 0
    return json.loads((folder / "run" / "result.json").read_text())


def test_one_command_turns_a_target_file_into_a_submission(places, tmp_path):
    target_table(places).to_csv(tmp_path / "target.csv", index=False)
    found = run(tmp_path, "experiment=forecast", "target=wk inc flu hosp", "reference_date=2023-12-30", "paths=400")
    assert_keeps_released_fields("forecast_groups", found)
    hub = pd.read_csv(tmp_path / "run" / "forecast.csv", dtype={"location": str}, parse_dates=[0, 3])
    assert (set(hub["location"]), set(hub["horizon"])) == ({"01", "02", "06", "US"}, {-1, 0, 1, 2, 3})
    assert (len(hub), hub["value"].dtype, set(hub["reference_date"].dt.day_name())) == (4 * 5 * 23, int, {"Saturday"})
    assert (hub["target_end_date"] - hub["reference_date"]).dt.days.equals(7 * hub["horizon"])
    assert (tmp_path / "run" / "forecast_groups.png").exists()


def test_the_report_leads_with_r_for_each_group(places, places_fit, tmp_path):
    target_table(places).to_csv(tmp_path / "target.csv", index=False)
    found = run(tmp_path, "experiment=fit")
    assert_keeps_released_fields("fit_groups", found)
    latest = rj.reproduction_number(places_fit).quantile()[:, -1]
    np.testing.assert_allclose(found["reproduction"]["latest"], latest.T, rtol=1e-3)
    page = (tmp_path / "run" / "report.html").read_text()
    assert page.index("Are cases rising?") < page.index("<h2>Estimates")
    assert len(pd.read_csv(tmp_path / "run" / "reproduction.csv")) == 150


def test_the_report_names_a_group_that_stopped_reporting(places, places_fit, tmp_path):
    values, report = places.values.copy(), Report("R")
    values[-5:, 1] = np.nan
    add_reproduction(report, places_fit, places._replace(values=values), tmp_path / "r.csv")
    assert "not reported lately in 1" in report.lead
    assert "no report from 02" in " ".join(report.warnings)


def test_cases_that_rise_on_imported_ones_are_not_called_steady(places, places_fit):
    rising = places._replace(values=np.outer(1.2 ** np.maximum(np.arange(50) - 40, 0), [100, 100, 0]).round() + 50)
    fed = rising._replace(imported=rising.values / 2)
    found = _trends(places_fit, fed, np.full(3, 0.8), np.array([0.05, 0.95, 0.05]), np.array([0.8, 1.1, 0.8]))
    assert found == ["rising with the help of imported cases", "rising", "kept up by imported cases"]
    assert set(_trends(places_fit, rising, np.full(3, 1.01), np.full(3, 0.55), np.ones(3))) == {"without a clear trend"}


def test_a_trend_that_the_forecast_reverses_is_called_a_turn(places, places_fit):
    found = _trends(
        places_fit, places, np.array([1.2, 1.2, 0.8]), np.array([0.95, 0.95, 0.05]), np.array([1.1, 0.9, 1.1])
    )
    assert found == ["rising", "near a peak and forecast to fall", "near a low and forecast to rise"]


def test_a_group_named_like_a_formula_stays_text(places, places_fit, tmp_path):
    names, report = ("=SUM(A1:A2)", "b", "c"), Report("R")
    add_reproduction(
        report, dataclasses.replace(places_fit, groups=names), places._replace(groups=names), tmp_path / "r.csv"
    )
    assert "Are cases rising?" in report.html()
    assert set(pd.read_csv(tmp_path / "r.csv")["group"]) >= {"'=SUM(A1:A2)", "b", "c"}


@pytest.mark.slow
def test_a_backtest_sees_only_each_vintage_and_ranks_other_teams(places, tmp_path):
    early = [in_periods(places, slice(known)) for known in (44, 46)]
    early[1] = early[1]._replace(values=2 * early[1].values)  # later revised
    target_table(places).to_csv(tmp_path / "target.csv", index=False)
    pd.concat(target_table(one).assign(as_of=index) for index, one in enumerate(early)).to_csv(
        tmp_path / "old.csv", index=False
    )
    for known in (44, 46):
        truth = places.values[None, known : known + 4]
        seer = rj.Forecast(places.edges[known : known + 5], truth + 2, "day", places.origin, (), places.groups)
        (tmp_path / "others").mkdir(exist_ok=True)
        seer.to_hubverse().to_csv(tmp_path / "others" / f"2023-11-{known - 30}-seer.csv", index=False)
    options = [f"vintages={tmp_path / 'old.csv'}", f"others={tmp_path / 'others'}", "baseline=seer", "paths=200"]
    scores = run(tmp_path, "experiment=backtest", "model=hawkes", *options)["scores"]
    assert (scores["seer"]["wis"], scores["seer"]["forecasts"]) == (pytest.approx(2), 24)
    stale = np.abs([early[0].values[-1] - places.values[44:48], early[1].values[-1] - places.values[46:50]])
    assert scores["last value"]["absolute_error"] == pytest.approx(stale.mean())


def test_scores_from_samples_approach_the_closed_forms():
    law, observed = stats.nbinom(3, 0.4), np.array([0.0, 4.0, 11.0])
    log, ranked = sample_scores(law.rvs((200_000, 3), random_state=0).astype(float), observed).T
    np.testing.assert_allclose(log, -law.logpmf(observed), atol=0.05)
    counts = np.arange(200)[:, None]
    np.testing.assert_allclose(ranked, np.sum((law.cdf(counts) - (counts >= observed)) ** 2, axis=0), rtol=0.02)


@pytest.mark.slow
def test_the_hubs_own_forecasts_get_their_published_scores(data_dir):
    from benchmarks.surveillance import influenza

    observed, seasons = influenza()
    test = rj.backtest(
        KEY, observed, {}, vintages=seasons["2023-24"], others=data_dir / "flusight/hub_forecasts.parquet", paths=1
    )
    scores = test.scores().loc[["FluSight-baseline", "FluSight-ensemble"]]
    assert (scores["wis"].round(2).tolist(), scores["forecasts"].tolist()) == ([48.48, 35.52], [5720, 5720])
