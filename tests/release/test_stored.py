"""Files that the releases wrote still open, and mean what they meant."""

import json
import shutil
import warnings

import jax
import numpy as np
import pytest

import recjax as rj
from tests.release.record import RELEASES, assert_reproduces, recorded

FORMATS = {"0.1.0": 1, "0.2.0": 2}
FITS = [(release, path.name) for release, folder in RELEASES.items() for path in sorted(folder.glob("fits/*"))]
CHECKS = ("expected", "log_scores", "pit", "intensity", "productivity", "uniformity_p_value", "independence_p_value")


def data_of(release, name):
    arguments = recorded(release, f"fits/{name}/data.json")
    return rj.Counts.from_bins(**arguments) if "edges" in arguments else rj.Events.from_times(**arguments)


def computed(fit, data):
    """What a user would work out from a loaded fit."""
    ahead = rj.forecast(jax.random.key(3), fit, data, horizon=3, paths=64, cells=8)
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
    return found


def resumed(folder, replicates):
    settings = {"model": rj.recursive(0.4, 2.0, 1.0, 1.0), "horizons": [10.0, 100.0]}
    return rj.study(jax.random.key(5), rj.studies.totals, replicates, settings, checkpoint=folder, batch_size=4)


def resumed_fits(folder, replicates, end=200.0):
    settings = {"model": rj.recursive(0.4, 2.0, 1.0, 1.0), "end": end}
    return rj.study(jax.random.key(5), rj.studies.estimates, replicates, settings, checkpoint=folder, batch_size=4)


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
    fit.save(tmp_path / "fit.json")
    for loaded in (fit, rj.Fit.load(tmp_path / "fit.json")):
        assert_holds(loaded, stored, name)
        assert_holds(loaded.intervals(), intervals, "intervals")
    assert stored.keys() <= json.loads((tmp_path / "fit.json").read_text()).keys()


@pytest.mark.filterwarnings("ignore:R rests on:recjax.RecjaxWarning")
@pytest.mark.parametrize(("release", "name"), FITS)
def test_a_saved_fit_gives_the_released_likelihood_checks_and_forecast(release, name):
    fit = rj.Fit.load(RELEASES[release] / "fits" / name / "fit.json")
    found = computed(fit, data_of(release, name))
    assert_reproduces(found, recorded(release, f"fits/{name}/values.json"), rtol=1e-8)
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
