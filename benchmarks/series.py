"""The data that the benchmark runs on."""

import os
from pathlib import Path

import jax
import numpy as np

import recjax as rj

STANDARD = (0.1, 2.0, 1.0, 1.0)  # the paper's Figure 1c
HAWKES = (0.4, 0.8, 1.0)


def simulated(model: rj.Model, count: int) -> rj.Events:
    """The first `count` events of a simulation at about two events for each unit of time and area."""
    area = 1.0 if model.space is None else model.space.area
    events = rj.simulate(jax.random.key(0), model, end=0.7 * count / area)
    times = events.to_numpy()[: count + 1]
    locations = None if events.locations is None else np.asarray(events.locations)[:count]
    return rj.Events.from_times(times[:count], 0.0, times[count], locations=locations)


def measles(seed: int = 0, weeks: int | None = None) -> rj.Events:
    """The Los Angeles series in years, spread as in the paper."""
    if not os.environ.get("RECJAX_DATA"):
        print("Skipped: set RECJAX_DATA to the folder that holds la_measles_weekly.csv.")
        raise SystemExit
    path = Path(os.environ["RECJAX_DATA"]) / "la_measles_weekly.csv"
    cases = np.genfromtxt(path, delimiter=",", skip_header=1, usecols=[1])[:weeks]
    return rj.Counts.from_bins(np.arange(len(cases) + 1) * 7 / 365.25, cases).spread(seed)
