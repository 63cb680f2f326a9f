"""Headlines and figures for counts whose end is open."""

import numpy as np
import pandas as pd
import pytest

from recjax.cli import main
from tests.experiments.test_counts import result
from tests.renewal.cases import by_cori

GENERATION, DATES = "fit.generation_time=[4,1.65]", pd.date_range("2025-03-03", periods=60)


@pytest.fixture(scope="module")
def line_list(tmp_path_factory):
    onsets = DATES.repeat(by_cori(np.full(60, 1.3), start=5))
    reports = onsets + pd.to_timedelta(np.random.default_rng(0).poisson(3, len(onsets)), "D")
    path = tmp_path_factory.mktemp("late") / "list.csv"
    pd.DataFrame({"onset": onsets, "report": reports})[reports <= DATES[-1]].to_csv(path, index=False)
    return f"data.path={path}", "data.time=onset", GENERATION


def lead(folder):
    return (folder / "report.html").read_text().split("<main>")[1].split("<p>")[1].split("</p>")[0]


def test_unused_report_dates_are_named_and_the_headline_does_not_say_falling(line_list, tmp_path):
    found = result(tmp_path, "experiment=fit", *line_list)
    assert any("data.reported=report" in text for text in found["warnings"])
    assert "may be incomplete" in lead(tmp_path)
    assert "falling" not in lead(tmp_path)


def test_with_them_the_report_says_rising_and_draws_the_nowcast(line_list, tmp_path):
    found = result(tmp_path, "experiment=fit", *line_list, "data.reported=report")
    assert "cases are rising" in lead(tmp_path)
    assert (tmp_path / "nowcast.png").exists()
    assert found["nowcast"]["quantiles"][-1][0] > 3 * found["nowcast"]["so_far"][-1]


def test_a_scenario_in_weeks_from_daily_counts(line_list, tmp_path):
    options = "experiment=forecast", *line_list, "data.reported=report", "period=7", "horizon=2", "paths=320"
    found = result(tmp_path, *options, "scenario=[2025-05-05,0.5]")
    assert found["totals"]["spared"][0] > 0
    assert found["totals"]["forecast"][1] < found["totals"]["baseline"][1]
    assert found["forecast"]["threshold"] > 4 * found["nowcast"]["quantiles"][-1][1]  # a week, and not a day
    assert (tmp_path / "baseline.csv").exists()
    assert main([*options, "scenario=0.5", f"hydra.run.dir={tmp_path}"])


def test_an_outbreak_that_is_over_has_no_doubling_time(tmp_path):
    cases = np.append(by_cori(np.repeat([1.5, 0.2], 12), start=3), np.zeros(36, int))
    pd.DataFrame({"date": DATES, "cases": cases}).to_csv(tmp_path / "over.csv", index=False)
    result(tmp_path, "experiment=fit", f"data.path={tmp_path / 'over.csv'}", GENERATION)
    assert f"no case for {np.argmax(cases[::-1] > 0)} days" in lead(tmp_path)
    assert result(tmp_path, "experiment=forecast", f"data.path={tmp_path / 'over.csv'}", GENERATION)["over"][0] > 0.8


def test_calibration_reports_each_kind(tmp_path):
    found = result(tmp_path, "experiment=calibration", "kinds=[dying,late]", "replicates=2")
    assert list(found["kinds"]) == ["dying", "late"]
    assert 0 < found["kinds"]["late"]["error"]["value"] < 0.2
    assert main(["experiment=calibration", "kinds=[none]", f"hydra.run.dir={tmp_path}"])
