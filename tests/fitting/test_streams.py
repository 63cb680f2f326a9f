"""Fits to simulated cases and deaths, from a simulator that is not the model."""

import jax
import numpy as np
import pytest

import recjax as rj
from benchmarks.streams import DELAY, GENERATION, RATIO, outbreak

pytestmark = [pytest.mark.filterwarnings("ignore::recjax.RecjaxWarning"), pytest.mark.slow]
KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def fitted():
    counts, later = outbreak(np.random.default_rng(1000))
    return rj.fit(counts, generation_time=GENERATION), later


def test_the_fatality_ratio_and_the_delay_are_found(fitted):
    fit = fitted[0]
    assert fit.sound and not any("no clustering" in text for text in fit.warnings)
    for name, truth in (("stream_ratio[0]", RATIO), ("stream_delay[0]", DELAY)):
        assert abs(fit.params[name] - truth) < 3 * fit.stderr[name] < truth


def test_each_stream_is_forecast_along_the_same_paths(fitted, tmp_path):
    fit, later = fitted
    ahead = rj.forecast(KEY, fit, horizon=21, paths=512, scenario={80: 0.2})
    deaths = ahead.baseline.stream("deaths")
    low, median, high = deaths.cumulative().quantile([0.005, 0.5, 0.995])[:, 6]
    assert low < later[:7].sum() < high < median + 6 * np.sqrt(median)
    assert np.corrcoef(ahead.baseline.samples[:, :7].sum(axis=1), deaths.samples[:, 14:].sum(axis=1))[0, 1] > 0.2
    spared = 1 - ahead.stream("deaths").mean / deaths.mean
    assert abs(spared[0]) < 0.05 < spared[-1]
    fit.save(tmp_path / "fit.json")
    again = rj.forecast(KEY, loaded := rj.Fit.load(tmp_path / "fit.json"), fit.data, horizon=21, paths=512)
    np.testing.assert_allclose(again.stream("deaths").mean, deaths.mean, rtol=0.1)
    with pytest.raises(rj.InputError, match="fit is to the streams"):
        rj.forecast(KEY, loaded, fit.data.stream("cases"))
