"""Grids: their keys, their one compilation and their checkpoints; and the summary, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import recjax as rj
from recjax.studies.program import Program

KEY, MODEL = jax.random.key(0), rj.recursive(0.4, 0.6, 1.0, 0.5)


def noisy(key, shift, scale=1.0):
    return {"x": shift + scale * jax.random.normal(key)}


def z_test(key, shift, size):
    """The mean of so many normal draws, with its exact interval and test."""
    error = size**-0.5
    mean = shift + error * jax.random.normal(key)
    ends = {"lower": {"shift": mean - 1.959964 * error}, "upper": {"shift": mean + 1.959964 * error}}
    p_value = 2 * jax.scipy.stats.norm.sf(abs(mean) / error)
    return {"estimate": {"shift": mean + 0.1}, **ends, "p_value": p_value, "null": shift == 0, "identified": mean < 9}


@pytest.fixture
def programs(monkeypatch):
    made, real = [], Program.compile
    monkeypatch.setattr(Program, "compile", lambda program: made.append(program) or real(program))
    return made


@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize("width", [4, 7, 256])
def test_each_replicate_is_the_function_at_its_point_and_key(paired, width, programs):
    grid = {"shift": [0, 0.5, 2], "scale": np.array([1.0, 3.0])}
    study = rj.study(KEY, noisy, 9, grid=grid, paired=paired, width=width)
    frame = study.to_frame()
    assert (len(programs), list(frame), len(frame)) == (1, ["shift", "scale", "x", "condition"], 54)
    for (number, row), point in zip(frame.iterrows(), study.point, strict=True):
        key = jax.random.fold_in(KEY if paired else jax.random.fold_in(KEY, point), number)
        assert row.x == pytest.approx(float(noisy(key, row["shift"], row["scale"])["x"]))
    np.testing.assert_array_equal(study["shift"].reshape(3, 2, 9)[:, 0, 0], grid["shift"])


def test_values_that_cannot_be_traced_compile_once_each(programs):
    def drawn(key, count, law, shift):
        return {"mean": shift + getattr(jax.random, law)(key, (count,)).mean()}

    study = rj.study(KEY, drawn, 500, grid={"count": [1, 4], "shift": [0, 1, 2], "law": ["normal", "uniform"]})
    summary = study.summary().query("law == 'normal'")
    assert len(programs) == 4
    np.testing.assert_allclose(summary["mean_mcse"], (500 * summary["count"]) ** -0.5, rtol=0.15)
    assert np.all(abs(summary["mean"] - summary["shift"]) < 4 * summary["mean_mcse"])


def test_whole_numbers_neither_wrap_nor_lose_their_negative_powers():
    study = rj.study(KEY, lambda key, n: {"x": 10**n}, 1, grid={"n": [-2, 30]})
    np.testing.assert_allclose(study["x"], [0.01, 1e30])


def test_the_grid_is_no_truth_where_the_function_withholds_one():
    def withheld(key, a):
        return {"estimate": {"a": a, "b": a}, "truth": {"b": 0.0}}

    assert rj.study(KEY, withheld, 2, grid={"a": [3]}).summary().bias.fillna(-1).tolist() == [-1, 3]


def test_a_traced_model_gets_the_capacity_of_its_largest_point(programs):
    def counted(key, model, end):
        first, second = rj.simulate(key, model, 1.0), rj.simulate(key, model, end)
        return {"n": second.count, "rows": len(second.times), "outcome": jnp.maximum(first.outcome, second.outcome)}

    study = rj.study(KEY, counted, 4, {"model": MODEL}, grid={"mu": [0.4, 9.0], "end": [10, 300]}, paired=True)
    assert len(programs) == 1 and study.ok.all() and study["n"].max() < study["rows"][0] <= 8192
    assert study["n"][-4] == rj.simulate(jax.random.fold_in(KEY, 0), MODEL.with_params(mu=9.0), 300.0).count


def test_a_grid_resumes_to_the_same_bits_and_refuses_other_values(tmp_path):
    grid = {"shift": {"low": 0.0, "high": 5.0}, "scale": [1, 2]}
    rj.study(KEY, noisy, 5, grid=grid, checkpoint=tmp_path, width=4, batch_size=4)
    resumed, fresh = (
        rj.study(KEY, noisy, 11, grid=grid, checkpoint=tmp_path),
        rj.study(KEY, noisy, 11, grid=grid, width=4),
    )
    for study in (resumed, rj.Study.load(tmp_path)):
        pd.testing.assert_frame_equal(study.to_frame(), fresh.to_frame())
    assert pd.read_parquet(tmp_path).groupby(["shift", "scale"]).size().tolist() == [11] * 4
    for change, words in [({"grid": grid | {"scale": [1, 3]}}, "grid.scale was"), ({"paired": True}, "paired was")]:
        with pytest.raises(rj.InputError, match=words):
            rj.study(KEY, noisy, 5, checkpoint=tmp_path, **{"grid": grid} | change)


@pytest.mark.parametrize(
    ("grid", "words"),
    [
        ({"shift": 1.0}, "must list"),
        ({"shift": [1, 1.0]}, "repeats"),
        ({"shift": [MODEL]}, "a label"),
        ({"shift": [1], "gamma": [1]}, "gamma"),
        ([1, 2], "pair names"),
    ],
)
def test_a_mistaken_grid_is_named(grid, words):
    with pytest.raises(rj.InputError, match=words):
        rj.study(KEY, noisy, 2, grid=grid)


def test_the_summary_has_the_closed_forms_within_its_monte_carlo_errors():
    study = rj.study(KEY, z_test, 4000, grid={"shift": [0.0, 0.3], "size": [4, 100]})
    summary = study.summary().rename(columns={"grid.size": "n"})
    own, tests = (summary[summary.quantity == name].reset_index() for name in ("shift", "p_value"))
    power = stats.norm.sf(1.959964 - 0.3 * tests.n**0.5) + stats.norm.cdf(-1.959964 - 0.3 * tests.n**0.5)
    expected = [(own, "bias", 0.1), (own, "rmse", (0.01 + 1 / own.n) ** 0.5), (own, "coverage", 0.95)]
    for rows, name, value in [*expected, (tests[:2], "size", 0.05), (tests[2:], "power", power[2:])]:
        assert np.all(abs(rows[name] - value) < 4 * rows[f"{name}_mcse"]), name
    np.testing.assert_allclose(own.bias_mcse, (4000 * own.n) ** -0.5, rtol=0.05)
    spread = np.sqrt((2 / own.n**2 + 0.04 / own.n) / (4 * 4000 * (0.01 + 1 / own.n)))
    np.testing.assert_allclose(own.rmse_mcse, spread, rtol=0.1)
    assert list(study.figures()) == ["rejection", "bias", "rmse", "coverage"]


def test_unidentified_replicates_count_in_tests_alone():
    with pytest.warns(rj.RecjaxWarning, match="unidentified"):
        study = rj.study(KEY, z_test, 200, {"size": 1}, grid={"shift": [9.0]})
    left = study.counts["unidentified"]
    assert left > 0 and study.summary().left_out.tolist() == [left, 0]
    assert study.summary(unidentified=True).left_out.tolist() == [0, 0]


@pytest.mark.filterwarnings("ignore::recjax.RecjaxWarning")
def test_a_replicate_is_judged_and_estimated_as_by_fit():
    null = rj.recursive(0.4, 0.5, 1.0, 0.0)
    study = rj.study(KEY, rj.studies.estimates, 64, {"model": null, "end": 100.0})
    assert 3 < study.counts["unidentified"] < 60
    for index in range(64):
        fit = rj.fit(rj.simulate(jax.random.fold_in(KEY, index), null, 100.0))
        assert study.ok[index] == (fit.converged and not fit.unidentified)
        if study.ok[index]:
            assert study["estimate.alpha"][index] == pytest.approx(fit.params["alpha"], abs=1e-3)
            assert study["p_value.hawkes"][index] == pytest.approx(fit.hawkes_test.p_value, abs=1e-4)


@pytest.mark.filterwarnings("ignore::recjax.RecjaxWarning")
def test_a_wrong_kernel_has_a_mean_delay_in_place_of_its_truth():
    settings = {"model": MODEL._replace(kernel=rj.kernels.Erlang(3.0, 3)), "end": 9.0, "fitted": rj.hawkes(1, 0.5, 1)}
    found = jax.eval_shape(lambda key: rj.studies.estimates(key, **settings), KEY)
    assert (set(found["truth"]), "p_value" in found) == ({"mu", "kappa", "mean_delay"}, False)
