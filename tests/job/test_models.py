from pathlib import Path

import numpy as np
import pytest

import recjax as rj
from recjax.cli import CONFIGS
from recjax.job import tables

ROLES = ("background", "productivity", "kernel", "marks", "space")
CHOICES = [(role, path.stem) for role in ROLES for path in sorted((CONFIGS / role).glob("*.yaml"))]
CASES = rj.Events.from_times(
    [1.0, 5.0, 9.0],
    end=10.0,
    marks=[6.5, 6.0, 7.0],
    locations=[[1, 8], [3, 4], [2, 6]],
    time_unit="week",
    origin="2024-01-01",
)


@pytest.mark.parametrize(
    ("role", "name"), [pair for pair in CHOICES if pair[1] not in ("custom", "covariates", "none")]
)
def test_each_choice_gives_its_part(job, role, name):
    kind = type(getattr(job(f"{role}={name}").model(), role)).__name__
    assert kind.lower() == ("markscaling" if role == "marks" else name.replace("_", ""))


def test_couplings_come_from_the_groups_and_from_a_table_of_neighbours(job, tmp_path):
    events = rj.Events.from_times([1.0, 2.0, 3.0], end=4.0, group=["01", "02", "03"], population=[1, 2, 6])
    assert type(job().model(events).coupling) is rj.couplings.Uniform
    assert job("coupling=matrix").model(events).params["kappa"].shape == (3, 3)
    assert job("coupling=none").model(events).coupling is None
    (path := tmp_path / "places.csv").write_text("place,neighbours\n03,02\n01,02\n02,01 03\n")
    gravity = job("coupling=gravity", f"model.distances={path}").model(events).coupling
    assert gravity.distances.tolist() == [[0, 1, 2], [1, 0, 1], [2, 1, 0]]
    np.testing.assert_allclose(gravity.matrix()[0], [2, 0.1 * 2 / 3.5, 0.1 * 1.5 / 3.5])
    with pytest.raises(rj.InputError, match="data have none"):
        job("model=coupled").model(CASES)


def test_parts_combine_and_open_values_come_from_the_data(job):
    run = job("model=etas", "background=seasonal", "space=gaussian", "model.kappa=0.3", "model.sigma=2")
    model = run.model(CASES)
    assert (model.params["kappa"], model.params["sigma"], "alpha" in model.params) == (0.3, 2.0, False)
    assert (model.background.period, model.kernel.cutoff, model.marks.reference) == (pytest.approx(365.25 / 7), 10, 6)
    assert model.space.region.tolist() == [[1, 3], [4, 8]]
    assert any("bounding box" in note and "1 to 3 by 4 to 8" in note for note in run.notes)


def test_a_changed_job_keeps_the_earlier_overrides(job):
    model = job("model.mu=3", "kernel=gamma").changed("kernel=erlang").model()
    assert (model.params["mu"], type(model.kernel)) == (3.0, rj.kernels.Erlang)


def test_knots_span_the_rates_at_which_cases_occur(job):
    counts = rj.Counts.from_bins([0, 2, 4, 6, 8], [20, 0, 180, np.nan])
    assert job("productivity=piecewise", "model.knots=3").model(counts).productivity.knots == pytest.approx(
        (10, 30, 90)
    )


def test_covariates_are_put_on_the_clock_of_the_data(job):
    Path("weather.csv").write_text("date,rain,heat\n2024-02-05,3,4\n2024-01-01,1,2\n")
    background = job("background=covariates", "model.covariates=weather.csv").model(CASES).background
    assert (background.edges.tolist(), background.values.tolist()) == ([0, 5, 10], [[1, 2], [3, 4]])


def test_each_group_takes_its_own_rows_of_covariates(tmp_path):
    (path := tmp_path / "rain.csv").write_text("time,place,rain\n0,b,1\n0,a,2\n2,b,3\n2,a,4\n")
    values, names = tables.on_periods(str(path), rj.Counts.from_bins([0, 2, 4], np.ones((2, 2)), groups=["a", "b"]))
    assert (values[..., 0].tolist(), names) == ([[2, 1], [4, 3]], ["rain"])


def test_a_grid_gives_the_region_and_the_background(job):
    rows = [f"{x},{y},{10 * x + y}" for y in (9, 3, 6) for x in (3, 1)]
    Path("grid.csv").write_text("\n".join(["x,y,people", *rows]))
    space = job("space=uniform", "model.grid=grid.csv").model(CASES).space
    assert space.region.tolist() == [[0, 4], [1.5, 10.5]]
    assert space.background.tolist() == [[13, 16, 19], [33, 36, 39]]


def test_a_class_of_the_users_own(job):
    Path("mine.py").write_text(
        "import recjax as rj\n"
        "class Inverse(rj.productivities.Productivity):\n"
        "    level: float = rj.parameter(0)\n"
        "    def __call__(self, intensity):\n"
        "        return self.level / (1 + intensity)\n"
    )
    chosen = ["productivity=custom", "model.productivity=mine.py:Inverse"]
    assert job(*chosen, "+model.level=6").model().productivity(2.0) == 2.0
    with pytest.raises(rj.InputError, match=r"model\.level=VALUE"):
        job(*chosen).model()


def test_a_saved_fit_loads_its_custom_part_first(job):
    with pytest.raises(rj.InputError, match=r"Cannot load absent\.py"):
        job("kernel=custom", "model.kernel=absent.py:Mine").saved_fit("fit.json")
    with pytest.raises(rj.InputError, match=r"fit\.json of an earlier run"):
        job().saved_fit("fit.json")


@pytest.mark.parametrize(
    ("overrides", "table", "message"),
    [
        ("background=covariates model.covariates=t.csv", "time,rain\n0,1\n5,2", "Only one of t.csv and the cases"),
        ("background=covariates model.covariates=t.csv", "date,rain\n2024-01-01,1\n2024-02-05,", "Row 3.*Fill it in"),
        ("space=uniform model.grid=t.csv", "x,y,w\n0,0,1\n0,1,1\n1,0,1", "each of its 4 cells"),
        ("space=uniform model.grid=t.csv", "x,w\n0,1\n1,1\n5,1", "evenly spaced"),
        ("kernel=custom model.kernel=backgrounds.Constant", "", "no subclass of recjax.kernels.Kernel"),
        ("kernel=custom model.kernel=absent.py:Mine", "", "Cannot load absent.py"),
        ("+model.gamma=1", "", "field named gamma"),
        ("model.beta=[1,2]", "", "one number"),
    ],
)
def test_mistakes_are_named(job, overrides, table, message):
    Path("t.csv").write_text(table)
    with pytest.raises(rj.InputError, match=message):
        job(*overrides.split()).model(CASES)


@pytest.mark.parametrize("part", ["space=gaussian", "marks=exponential"])
def test_counts_refuse_marks_and_space(job, part):
    with pytest.raises(rj.InputError, match="these are counts"):
        job(part).model(rj.Counts.from_bins([0, 1], [3]))
