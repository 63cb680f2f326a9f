"""Files that the releases wrote still open, and mean what they meant."""

import contextlib
import json
import shutil
import warnings

import jax
import numpy as np
import pytest

import recjax as rj
from tests.release.record import RELEASES, assert_reproduces, is_drawn_like, recorded

FORMATS = {"0.1.0": 1, "0.2.0": 2, "0.3.0": 3}
FITS = [(release, path.name) for release, folder in RELEASES.items() for path in sorted(folder.glob("fits/*"))]
PATHS = 512  # the records have 64
CHECKS = ("expected", "log_scores", "pit", "intensity", "productivity", "uniformity_p_value", "independence_p_value")


def data_of(release, name):
    arguments = recorded(release, f"fits/{name}/data.json")
    if "streams" in arguments:
        streams = {stream: rj.Counts.from_bins(**bins) for stream, bins in arguments["streams"].items()}
        return rj.Counts.from_streams(streams)
    return rj.Counts.from_bins(**arguments) if "edges" in arguments else rj.Events.from_times(**arguments)


def computed(fit, data):
    """What a user would work out from a loaded fit."""
    ahead = rj.forecast(jax.random.key(3), fit, data, horizon=3, paths=PATHS, cells=8)
    found = {"forecast_edges": ahead.edges, "forecast_samples": ahead.samples}
    if isinstance(data, rj.Events):
        found |= {"forecast_map": ahead.map, "gaps": rj.rescale(fit.model, data).gaps}
        return found | {"log_likelihood": rj.log_likelihood(fit.model, data)}
    check = rj.check_counts(fit, data)
    found |= {"log_likelihood": check.log_scores.sum()} | {name: getattr(check, name) for name in CHECKS}
    if fit.method == "renewal":
        found["log_likelihood"] = rj.log_likelihood(fit.model, data)  # joint over the groups, unlike their log_scores
        r = rj.reproduction_number(fit, data)
        found |= {"r": r.quantile(), "filtered_r": r.quantile(hindsight=False), "growth_rate": r.growth_rate(0.5)}
    for stream in data.streams or ():
        found[f"forecast_samples.{stream}"] = ahead.stream(stream).samples
    if data.reports is not None:
        now = rj.nowcast(jax.random.key(4), fit, data, periods=4, paths=PATHS)
        found |= {"nowcast_edges": now.edges, "nowcast_samples": now.samples}
    return found


def assert_near_release(found, expected, fit):
    """The renewal filter is an approximation, and not that of the records, whose R left out the background."""
    assert float(found["log_likelihood"]) == pytest.approx(expected["log_likelihood"], abs=1)
    np.testing.assert_allclose(np.median(abs(np.log(found["expected"] / np.array(expected["expected"])))), 0, atol=0.03)
    np.testing.assert_allclose(np.nanmedian(abs(found["pit"] - np.array(expected["pit"], float))), 0, atol=0.03)
    for field in ("r", "filtered_r"):
        gained = np.median(found[field][1] - expected[field][1])
        assert -0.03 < gained < fit.background_share + 0.05, field


def assert_same_map(found, expected, paths):
    """The record is the mean of 64 paths. Each cell may be off by four standard errors of so many counts."""
    totals = paths.sum(axis=1)
    error = np.sqrt(found * totals.var() / totals.mean() / 64)
    assert np.all(abs(found - expected) <= 4 * error)
    assert abs(found.sum() - np.sum(expected)) < 4 * totals.std() / 8


def resumed(folder, replicates):
    settings = {"model": rj.recursive(0.4, 2.0, 1.0, 1.0), "horizons": [10.0, 100.0]}
    return rj.study(jax.random.key(5), rj.studies.totals, replicates, settings, checkpoint=folder, batch_size=4)


def resumed_fits(folder, replicates, end=200.0):
    settings = {"model": rj.recursive(0.4, 2.0, 1.0, 1.0), "end": end}
    return rj.study(jax.random.key(5), rj.studies.estimates, replicates, settings, checkpoint=folder, batch_size=4)


def resumed_grid(folder, replicates, alphas=(0.5, 1.0)):
    settings = {"model": rj.recursive(0.4, 2.0, 1.0, 1.0), "horizons": [10.0, 100.0]}
    options = {"grid": {"alpha": list(alphas), "mu": [0.2, 0.4]}, "checkpoint": folder, "batch_size": 4, "width": 4}
    return rj.study(jax.random.key(5), rj.studies.totals, replicates, settings, **options)


def scored(key, model, counts):
    """A checkpoint holds a digest of this source, so it cannot change. JAX's Poisson draws vary with its version."""
    values = counts.values + jax.random.randint(key, counts.values.shape, 0, 20)
    return {"values": values, "log_likelihood": rj.log_likelihood(model, rj.Counts.from_bins(counts.edges, values))}


def resumed_counts(folder, replicates, drift=0.1):
    model = rj.Model(
        rj.backgrounds.Constant(0.5),
        rj.productivities.PowerLaw(1.1, 0.1),
        rj.kernels.Exponential(0.2),
        transmission=rj.Transmission(drift=drift, persistence=20.0, lags=8),
        reporting=rj.Reporting(error=0.1),
    )
    settings = {"model": model, "counts": rj.Counts.from_bins(7 * np.arange(9), np.full(8, 40))}
    return rj.study(jax.random.key(5), scored, replicates, settings, checkpoint=folder, batch_size=4, width=4)


def batches(folder):
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.glob("*.parquet")}


def assert_holds(found, stored, path):
    """`found` has all that was stored, as keys or as attributes, and perhaps more."""
    if isinstance(stored, dict):
        for name, value in stored.items():
            if name == "kind":
                module, _, cls = value.partition(".")
                assert type(found) is getattr(rj if module == "variation" else getattr(rj, module), cls), path
            else:
                assert_holds(found[name] if isinstance(found, dict) else getattr(found, name), value, f"{path}.{name}")
    elif isinstance(stored, list):
        assert len(found) == len(stored), path
        for index, (item, value) in enumerate(zip(found, stored, strict=True)):
            assert_holds(item, value, f"{path}[{index}]")
    elif isinstance(stored, float) or stored in ("nan", "inf", "-inf"):
        np.testing.assert_allclose(float(found), float(stored), rtol=1e-14, err_msg=path)
    else:
        assert found == stored, path


@pytest.mark.parametrize(("release", "name"), FITS)
def test_a_saved_fit_loads_whole_and_survives_saving_again(release, name, tmp_path):
    path = f"fits/{name}/fit.json"
    stored, fit = recorded(release, path), rj.Fit.load(RELEASES[release] / path)
    assert stored.pop("format") == FORMATS[release]
    intervals = stored.pop("intervals")
    for role, flag in (("transmission", "iterated"), ("reporting", "thinned")):
        if flag in stored["model"].get(role, {}):
            stored["details"].setdefault("retired", {})[flag] = stored["model"][role].pop(flag)
    free = {entry: intervals[entry] for entry in stored["free"]}  # the file also lists a depletion that was held
    fit.save(tmp_path / "fit.json")
    for loaded in (fit, rj.Fit.load(tmp_path / "fit.json")):
        assert_holds(loaded, stored, name)
        assert_holds(loaded.intervals(), free, "intervals")
    saved = json.loads((tmp_path / "fit.json").read_text())
    assert stored.keys() <= saved.keys()
    assert saved["intervals"].keys() == free.keys()
    assert_holds(saved["intervals"], free, "saved intervals")


@pytest.mark.filterwarnings("ignore:R rests on:recjax.RecjaxWarning")
@pytest.mark.filterwarnings("ignore:.*Use the quantiles:recjax.RecjaxWarning")
@pytest.mark.filterwarnings("ignore:The fit does not identify alpha:recjax.RecjaxWarning")
@pytest.mark.parametrize(("release", "name"), FITS)
def test_a_saved_fit_gives_the_released_likelihood_checks_and_forecast(release, name):
    fit = rj.Fit.load(RELEASES[release] / "fits" / name / "fit.json")
    found = computed(fit, data_of(release, name))
    expected = recorded(release, f"fits/{name}/values.json")
    if "nowcast_samples" in expected:  # by another model of the delay than the record's
        low, high = np.quantile(expected.pop("nowcast_samples"), [0.25, 0.75], axis=0)
        median = np.median(found["nowcast_samples"], axis=0)
        assert np.all((low <= median) & (median <= high))
    for field in [field for field in expected if "_samples" in field]:
        paths = expected.pop(field)
        assert is_drawn_like(paths, found[field]), field
        spread = np.subtract(*np.quantile(found[field], [0.84, 0.16], axis=0)) / 2
        assert not is_drawn_like(paths, found[field] + np.ceil(spread)), f"A shift in {field} would pass"
    if fit.method == "renewal":
        assert_reproduces(found, {field: expected[field] for field in expected if "edges" in field}, rtol=1e-8)
        assert_near_release(found, expected, fit)
        return
    if "forecast_map" in expected:
        assert_same_map(found["forecast_map"], expected.pop("forecast_map"), found["forecast_samples"])
    assert_reproduces(found, expected, rtol=1e-8)
    assert float(found["log_likelihood"]) == pytest.approx(fit.log_likelihood, rel=1e-8)


@pytest.mark.filterwarnings("error::recjax.RecjaxWarning")
def test_a_checkpoint_resumes_and_keeps_its_replicates(tmp_path):
    folder = shutil.copytree(RELEASES["0.1.0"] / "checkpoint", tmp_path / "checkpoint")
    before, expected = batches(folder), recorded("0.1.0", "checkpoint.json")["n_events"]
    np.testing.assert_array_equal(rj.Study.load(folder)["n_events"], expected[:8])
    np.testing.assert_array_equal(resumed(folder, 20)["n_events"], expected)
    np.testing.assert_array_equal(rj.Study.load(folder)["n_events"], expected)
    assert len(before) == 2
    assert before.items() < batches(folder).items()


def test_a_checkpoint_of_fits_opens_whole_resumes_and_refuses_another_study(tmp_path):
    """The stored fits stay to the bit. New ones find the release's maxima, to a hundredth of a standard error."""
    folder = shutil.copytree(RELEASES["0.2.0"] / "checkpoint", tmp_path / "checkpoint")
    before, opened = batches(folder), rj.Study.load(folder)
    expected = {name: np.array(value) for name, value in recorded("0.2.0", "checkpoint.json").items()}
    with pytest.raises(rj.InputError, match=r"end was 200\.0 and is now 100\.0"):
        resumed_fits(folder, 12, end=100.0)
    with warnings.catch_warnings(action="error", category=rj.RecjaxWarning):
        warnings.filterwarnings("ignore", r"The replicates .* cannot be reproduced here: recjax was 0\.2\.0 and is now")
        study = resumed_fits(folder, 12)
    for name, value in expected.items():
        np.testing.assert_array_equal(opened[name], value[:8], name)
        np.testing.assert_array_equal(study[name][:8], value[:8], name)
        stderr = expected.get(f"stderr.{name.partition('.')[2]}", 0.01)  # the rest are counts and log-likelihoods
        np.testing.assert_array_less(np.abs(study[name] - value), 0.01 * stderr, name)
    assert len(before) == 2
    assert before.items() < batches(folder).items()


@pytest.mark.filterwarnings("error::recjax.RecjaxWarning")
@pytest.mark.parametrize(
    ("name", "resume", "change", "refusal"),
    [
        ("grid", resumed_grid, {"alphas": (0.5, 0.8)}, r"alpha was \[0\.5, 1\.0\] and is now \[0\.5, 0\.8\]"),
        ("counts", resumed_counts, {"drift": 0.2}, r"drift was 0\.1 and is now 0\.2"),
    ],
    ids=["grid", "counts"],
)
def test_a_checkpoint_in_format_2_opens_whole_resumes_and_refuses_another(name, resume, change, refusal, tmp_path):
    """It holds 8 replicates of each point, and its record 12. The stored ones stay to the bit."""
    folder = shutil.copytree(RELEASES["0.3.0"] / "checkpoints" / name, tmp_path / name)
    assert recorded("0.3.0", f"checkpoints/{name}/_study.json")["format"] == 2
    expected = recorded("0.3.0", f"checkpoints/{name}.json")
    stored = np.array(expected["index"]) < 8
    before = batches(folder)
    opened = rj.Study.load(folder)
    with pytest.raises(rj.InputError, match=refusal):
        resume(folder, 12, **change)
    exact = name != "counts"  # whose likelihood is by another filter than the record's, of which the study warns
    with contextlib.nullcontext() if exact else pytest.warns(rj.RecjaxWarning, match="cannot be reproduced"):
        study = resume(folder, 12)
    assert opened.grid == expected["grid"]
    for field in ("index", "point"):
        np.testing.assert_array_equal(getattr(opened, field), np.array(expected[field])[stored], field)
    for column, value in expected["columns"].items():
        np.testing.assert_array_equal(opened[column], np.array(value)[stored], column)
        np.testing.assert_array_equal(study[column][stored], opened[column], column)
    for whole in (study, rj.Study.load(folder)):
        assert_reproduces(whole, expected["columns"], rtol=1e-8 if exact else 0.02)
    assert before.items() < batches(folder).items()
