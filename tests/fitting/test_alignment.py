"""The plane of a fit, and the delay of events that have only dates."""

import json

import jax
import numpy as np
import pandas as pd
import pytest

import recjax as rj
from recjax.model import parts_of

STRICT = pytest.mark.filterwarnings("error::recjax.RecjaxWarning")


def read(table, **options):
    return rj.read(table, time="time", longitude="lon", latitude="lat", **options)


def lambert(table, centre):
    """From the great-circle distance and the bearing, by spherical trigonometry."""
    (lon0, lat0), lon, lat = np.radians(centre), np.radians(table["lon"]), np.radians(table["lat"])
    half_chord = np.sqrt(np.sin((lat - lat0) / 2) ** 2 + np.cos(lat) * np.cos(lat0) * np.sin((lon - lon0) / 2) ** 2)
    north = np.cos(lat0) * np.sin(lat) - np.sin(lat0) * np.cos(lat) * np.cos(lon - lon0)
    bearing = np.arctan2(np.sin(lon - lon0) * np.cos(lat), north)
    return np.column_stack([2 * 6371.0088 * half_chord * wave(bearing) for wave in (np.sin, np.cos)])


@pytest.fixture(scope="module")
def table():
    """Across the date line. The later cases are further east, so the centre moves."""
    random = np.random.default_rng(0)
    lon = np.append(random.uniform(178, 182, 40), random.uniform(181, 181.5, 20))
    lat = np.append(random.uniform(50, 54, 40), random.uniform(51, 52, 20))
    return pd.DataFrame({"time": np.sort(random.uniform(0, 60, 60)), "lon": (lon + 180) % 360 - 180, "lat": lat})


@pytest.fixture(scope="module")
def saved(table, tmp_path_factory):
    events, path = read(table[:40]), tmp_path_factory.mktemp("fit") / "fit.json"
    box = np.column_stack([events.locations.min(axis=0), events.locations.max(axis=0)])
    model = rj.Model(**parts_of(rj.hawkes(1e-5, 0.3, 1.0)), space=rj.spatial.Gaussian(20.0, region=box))
    rj.fit(events, model, fixed=model.params).save(path)
    return path


@STRICT
def test_newer_events_are_put_in_a_loaded_fits_plane(table, saved):
    fit, newer = rj.Fit.load(saved), read(table, start=10.0)
    assert json.loads(saved.read_text())["format"] == 4
    assert fit.centre == read(table[:40]).centre != newer.centre
    aligned, expected = fit.aligned(newer), lambert(table, fit.centre)
    np.testing.assert_allclose(np.vstack([aligned.history.locations, aligned.locations]), expected, rtol=0, atol=1e-8)
    assert aligned.centre == aligned.window(20.0).centre == rj.Events.stack([aligned, aligned]).centre == fit.centre


@STRICT
def test_a_forecast_from_longitudes_is_that_from_the_fits_own_coordinates(table, saved):
    fit, newer = rj.Fit.load(saved), read(table)
    places = np.clip(lambert(table, fit.centre), *fit.model.space.region.T)
    planar = rj.Events.from_times(newer.times, newer.start, newer.end, locations=places)
    found, expected = (rj.forecast(jax.random.key(0), fit, data, paths=16).samples for data in (newer, planar))
    np.testing.assert_array_equal(found, expected)


def test_format_1_loads_without_a_centre_and_says_so(table, saved, tmp_path):
    content, path = json.loads(saved.read_text()), tmp_path / "fit.json"
    del content["centre"]
    path.write_text(json.dumps(content))
    with pytest.raises(rj.InputError, match="not a whole saved fit"):
        rj.Fit.load(path)
    path.write_text(json.dumps(content | {"format": 1}))
    old, events = rj.Fit.load(path), read(table[:40])
    with pytest.warns(rj.RecjaxWarning, match="does not record one"):
        assert old.aligned(events) is events
    old.save(path)
    assert json.loads(path.read_text()) == content | {"centre": None}


@STRICT
def test_series_in_different_planes_are_not_stacked_silently(table):
    early, late = read(table[:40]), read(table[40:])
    with pytest.warns(rj.RecjaxWarning, match="different centres"):
        assert rj.Events.stack([early, late]).centre is None
    assert rj.Events.stack([early, late.recentred(early.centre)]).centre == early.centre
    joined = rj.Events.from_times([], 100.0, 101.0, locations=np.zeros((0, 2)), history=late, centre=early.centre)
    np.testing.assert_allclose(joined.history.locations, lambert(table[40:], early.centre), rtol=0, atol=1e-8)


@pytest.mark.filterwarnings("ignore::recjax.RecjaxWarning")
@pytest.mark.parametrize(("days", "held", "warned"), [(1, False, True), (1, True, False), (3, False, False)])
def test_a_delay_under_two_days_is_doubted_in_events_with_dates_alone(days, held, warned):
    """Far-apart pairs of cases, for which the fitted mean delay is the gap within a pair."""
    first = np.datetime64("2001-01-01") + np.cumsum(np.random.default_rng(0).integers(50, 100, 60))
    dates = np.append(first, first + days)
    events = rj.read(pd.DataFrame({"date": dates.astype(str)}), kind="events", time_unit="week")
    assert events.resolution == pytest.approx(1 / 7)
    fit = rj.fit(events, rj.hawkes(0.1, 0.5, 1.0), fixed={"beta": 7.0} if held else None)
    assert 7 * fit.mean_delay == pytest.approx(days, rel=0.1)
    assert any("shorter than two" in warning for warning in fit.warnings) == warned
    assert rj.Counts.from_events(events, [0, 1, 2]).line_list
