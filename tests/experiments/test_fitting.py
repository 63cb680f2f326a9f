"""demo, fit, compare and measles, from the command line to their files. They share shapes, to compile little."""

import json
import re
from html import unescape

import jax
import numpy as np
import pandas as pd
import pytest

import recjax as rj
from recjax.cli import main
from recjax.fitting.events.shared_places import as_narrow_as
from tests.release.record import assert_keeps_released_fields

pytestmark = pytest.mark.filterwarnings("ignore::recjax.RecjaxWarning")

TRUTH = rj.recursive(0.1, 2.0, 0.15, 1.0)
END = 840.0


def run(folder, *arguments):
    assert main([*arguments, f"hydra.run.dir={folder}"]) == 0
    return json.loads((folder / "result.json").read_text()), (folder / "report.html").read_text("utf-8")


def figures(folder):
    return {path.stem for path in folder.glob("*.png")}


@pytest.fixture(scope="module")
def events():
    return rj.Events.from_times(rj.simulate(jax.random.key(0), TRUTH, end=END).to_numpy(), end=END)


@pytest.fixture
def times_file(events, tmp_path):
    pd.DataFrame({"time": events.to_numpy()}).to_csv(tmp_path / "times.csv", index=False)
    return [f"data.path={tmp_path / 'times.csv'}", "data.start=0", f"data.end={END}"]


@pytest.fixture
def weeks_file(events, tmp_path):
    cases = rj.Counts.from_events(events, np.arange(0, END + 1, 7)).values
    cases[40:43] = np.nan
    table = pd.DataFrame({"week_start": pd.date_range("2020-01-05", periods=len(cases), freq="7D"), "cases": cases})
    table.to_csv(tmp_path / "weeks.csv", index=False)
    return tmp_path / "weeks.csv"


def test_a_sweep_of_the_main_job_recovers_each_truth(tmp_path, capsys):
    assert main(["-m", "model.kappa=2,2.1", "model.beta=0.15", f"end={END}", f"hydra.sweep.dir={tmp_path}"]) == 0
    for folder, kappa in ((tmp_path / "0", 2.0), (tmp_path / "1", 2.1)):
        found = json.loads((folder / "result.json").read_text())
        assert (found["format"], found["seed"], found["device"], found["time_unit"]) == (1, 0, "cpu", "day")
        assert (found["converged"], found["versions"]["jax"], found["config"]["model"]["kappa"]) == (
            True,
            jax.__version__,
            kappa,
        )
        for name, value in (TRUTH.params | {"kappa": kappa}).items():
            assert abs(found["params"][name] - value) < 4 * found["stderr"][name]
        assert figures(folder) == {"rate", "shapes", "declustering", "superthinned", "gaps"}
    assert f"Report: {tmp_path / '1/report.html'}" in capsys.readouterr().out


def test_a_file_gives_the_librarys_fit_and_its_text_stays_text(events, tmp_path):
    path, column, unit = tmp_path / "<i>é (1).csv", "<script>t</script>", r"$\bad{<b>$"
    pd.DataFrame({column: events.to_numpy()}).to_csv(path, index=False)
    found, page = run(
        tmp_path, "experiment=fit", f"data.path={path}", "data.start=0", f"data.end={END}", f"data.time_unit='{unit}'"
    )
    assert_keeps_released_fields("fit_events", found)
    expected = rj.fit(events)
    for name in ("params", "stderr", "log_likelihood", "n_events"):
        assert found[name] == pytest.approx(getattr(expected, name), rel=1e-4)
    assert rj.Fit.load(tmp_path / "fit.json").params == found["params"]
    assert not re.search("<(script|i|b)>|https?:", page)
    assert all(text in unescape(page) for text in (path.name, column, unit))
    # The delay is 1 / beta, so its interval is that of beta, inverted.
    low, high = expected.intervals()["beta"]
    assert f"95% interval of {1 / high:.3g} to {1 / low:.3g}" in page


def test_a_fit_that_stops_short_says_so_first(times_file, tmp_path):
    found, page = run(tmp_path, "experiment=fit", *times_file, "fit.max_iterations=1")
    assert not found["converged"]
    assert unescape(page).index(found["warnings"][0]) < unescape(page).index("do not rely") < page.index("Estimates")


def test_compare_scores_later_events_given_the_earlier(events, times_file, tmp_path):
    found, _ = run(
        tmp_path, "experiment=compare", *times_file, "holdout=0.05", "models=['fit.fixed={alpha:0}','model=recursive']"
    )
    assert_keeps_released_fields("compare", found)
    best, hawkes = found["models"]
    assert (best["label"], best["n_parameters"], hawkes["n_parameters"]) == ("model=recursive", 4, 3)
    assert hawkes["log_likelihood"] == pytest.approx(best["hawkes_test"]["hawkes_log_likelihood"])
    early, late = events.window(end=found["split"]), events.window(start=found["split"])
    assert late.total == np.ceil(0.05 * events.total)
    assert best["held_out"] == pytest.approx(float(rj.log_likelihood(rj.fit(early).model, late)), rel=1e-5)


def test_counts_run_to_their_own_report(weeks_file, tmp_path):
    found, page = run(tmp_path, "experiment=fit", f"data.path={weeks_file}", "fit.method=filter")
    assert (found["method"], found["converged"]) == ("filter", True)
    assert abs(found["params"]["beta"] - 0.15) < 4 * found["stderr"]["beta"]
    assert abs(found["checks"]["coverage_90"] - 0.9) < 4 * np.sqrt(0.9 * 0.1 / 117)
    assert figures(tmp_path) == {"reproduction", "expected", "shapes", "productivity", "residuals", "pit"}
    assert "2020-01-05" in page


def test_measles_puts_the_papers_method_at_the_top(weeks_file, tmp_path):
    found, page = run(tmp_path, "experiment=measles", f"data.path={weeks_file}", "fit.draws=1", "seed=3")
    assert_keeps_released_fields("measles", found)
    cases = rj.read(weeks_file, time_unit="year").spread(3)
    assert (found["method"], found["time_unit"], found["counts_fit"]["method"]) == ("spread", "year", "filter")
    assert found["params"] == pytest.approx(rj.fit(cases).params, rel=1e-4)
    published = rj.log_likelihood(rj.recursive(3.907, 27.06, 60.01, 0.3632), cases)
    assert found["published"]["log_likelihood_on_file"] == pytest.approx(float(published))
    assert all(f"Figure {index}." in page for index in (3, 4, 5, 6))
    assert "do not compare" in found["warnings"][0]


def test_a_kernel_as_narrow_as_the_jitter_is_noticed():
    narrow, wide = (rj.spatial.Gaussian(sigma, region=[[0, 50], [0, 50]]) for sigma in (0.8, 5.0))
    assert [as_narrow_as(rj.hawkes(1.0, 0.5, 1.0)._replace(space=space), 2.0) for space in (narrow, wide, None)] == [
        True,
        False,
        False,
    ]


def test_a_fit_in_space_has_maps_and_finds_infectors(tmp_path):
    """Chains of five cases, each chain far from the others in space but not in time."""
    random, rows = np.random.default_rng(0), []
    for chain in range(12):
        time, place = random.uniform(0, 20), np.array([chain // 4, chain % 4]) * 10.0
        for link in range(5):
            rows.append([f"{chain}-{link}", f"{chain}-{link - 1}" if link else "", time, *place])
            time, place = time + random.exponential(2), place + random.normal(0, 0.5, 2)
    pd.DataFrame(rows, columns=["case", "source", "time", "x", "y"]).to_csv(tmp_path / "cases.csv", index=False)
    columns = ["data.time=time", "data.x=x", "data.y=y", "data.id=case", "data.infector=source"]
    found, page = run(
        tmp_path, "experiment=fit", f"data.path={tmp_path}/cases.csv", *columns, "model=hawkes", "space=gaussian"
    )
    assert_keeps_released_fields("fit_space", found)
    assert {"maps", "superthinned_map"} <= figures(tmp_path)
    assert "bounding box" in page
    assert found["infectors"]["cases"] == 48
    assert found["infectors"]["share"] > 0.5 > 5 * found["infectors"]["by_chance"]
