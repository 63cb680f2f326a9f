"""Space and time at the size of real catalogues."""

import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
import shapely

import recjax as rj
from benchmarks import release
from benchmarks.surveillance import path, read
from benchmarks.timing import peak_gigabytes, race, target
from recjax.checks.held_out import before, held_out
from recjax.data import clock
from recjax.fitting.events.shared_places import as_fitted

# The windows, ETAS's score and its log10 mu, log10 k, a, log10 c, omega, log10 tau, log10 d, gamma and rho are those of
# the benchmark EarthquakeNPP (Stockman, Lawson and Werner).
CATALOGUES: dict[str, Any] = {
    "san_jacinto": (
        ("2009-01-01", "2016-01-01", "2017-12-31"),
        1.1325 - 5.3981,
        (-4.12668, -3.47864, 1.25613, -4.38862, -0.18134, 3.00963, -2.49390, 0.83352, 0.47007),
    ),
    "california": (
        ("1981-01-01", "2007-01-01", "2020-01-16"),
        1.4345 - 8.6883,
        (-6.33299, -2.67179, 1.55569, -2.79828, -0.06185, 3.72379, -0.77258, 1.01087, 0.55660),
    ),
}
_COLUMNS = {"marks": "magnitude", "longitude": "longitude", "latitude": "latitude"}
_PATIENCE = 20
_FIT = """
import json, sys, time, numpy as np, recjax as rj
times, end, marks, places = json.load(sys.stdin)
box = np.column_stack([np.min(places, axis=0), np.max(places, axis=0)])
parts = rj.backgrounds.Constant(0.1), rj.productivities.PowerLaw(0.3, 0.0), rj.kernels.Omori(0.01, 1.1, cutoff=end)
form = rj.Model(*parts, rj.productivities.MarkScaling(1.0, min(marks)), rj.spatial.PowerLaw(0.1, 1.5, region=box))
began = time.process_time()
fit = rj.fit(rj.Events.from_times(times, 0.0, end, marks=marks, locations=places), form)
print(json.dumps([time.process_time() - began, fit.log_likelihood, fit.converged]))
"""


def _published(values: tuple[float, ...], reference: float, region: Any) -> rj.Model:
    """Their kernels are not normalised, so kappa and a take up the masses."""
    mu, k, a, c, omega, tau, d, gamma, rho = values
    kernel = rj.kernels.TaperedOmori(10**c, 1 + omega, 10**tau)
    in_time = (1 + 10**c) ** (-1 - omega) * np.exp(-(10**-tau)) / float(kernel.density(np.ones(())))
    return rj.Model(
        rj.backgrounds.Constant(10**mu),
        rj.productivities.PowerLaw(10**k * in_time * np.pi / rho * 10 ** (-d * rho), 0.0),
        kernel,
        rj.productivities.MarkScaling(a - gamma * rho, reference, gamma=gamma),
        rj.spatial.PowerLaw(10 ** (d / 2), 1 + rho, region=region),
    )


def _events(name: str) -> tuple[rj.Events, float]:
    """The catalogue, and the time at which its test years begin."""
    start, date, end = CATALOGUES[name][0]
    events = read(f"quakes_{name}.csv", **_COLUMNS, start=start, end=end, region=path(f"{name}.geojson"))
    return events, float(clock.from_dates(date, "day", events.origin))


def _catalogue(name: str) -> None:
    (events, split), (_, score, values) = _events(name), CATALOGUES[name]
    reference = float(np.asarray(events.marks).min())
    form = rj.Model(
        rj.backgrounds.Constant(0.1),
        rj.productivities.PowerLaw(0.3, 0.0),
        rj.kernels.TaperedOmori(0.01, 1.0, 1000.0),
        rj.productivities.MarkScaling(1.0, reference, gamma=1.0),
        rj.spatial.PowerLaw(0.1, 1.5, region=events.region),
        pattern=rj.patterns.Smoothed(),
    )
    for label, fixed in (("alpha free", {}), ("alpha = 0", {"alpha": 0.0})):
        wall, processor = time.perf_counter(), time.process_time()
        fit = rj.fit(before(events, split), form, fixed=fixed)
        print(f"- {label}: {time.perf_counter() - wall:.0f} s, {time.process_time() - processor:.0f} on a processor")
        print(f"  {fit}; {fit.details}; peak memory so far {peak_gigabytes():.2f} GB")
        print(f"  {(found := held_out(fit, events, split))}", flush=True)
        target("Above the published ETAS", (found["log_likelihood"] or 0) / (found["n_events"] or 1) - score, least=0.1)
    theirs = _published(values, reference, events.region)
    later = as_fitted(fit, events).window(start=split)
    print(f"- Their parameters, with our integral: {float(rj.log_likelihood(theirs, later)) / later.total:.4f}")


def san_jacinto() -> None:
    """Earthquakes of the San Jacinto fault zone"""
    _catalogue("san_jacinto")


def beside_release() -> None:
    """The first fit to San Jacinto of a model that release 0.1.0 has too, whose sums are in full"""
    events = before(*_events("san_jacinto"))
    assert isinstance(events, rj.Events)
    columns = events.to_numpy(), events.end, events.marks, events.locations
    found = release.both(_FIT, [np.asarray(column).tolist() for column in columns], _PATIENCE, "0.1.0")
    for name, result in found.items():
        said = "{:.0f} s on a processor, to {:,.2f}; converged: {}".format(*result) if result else "stopped unfinished"
        print(f"- {name}: {said}")
    if "release" in found:
        target(
            "Times the release", found["release"][0] / found["recjax"][0] if found["release"] else _PATIENCE, least=15
        )


def whole_report() -> None:
    """The command on California, with its held-out score, checks and maps"""
    start, date, end = CATALOGUES["california"][0]
    data = _COLUMNS | {"path": path("quakes_california.csv"), "region": path("california.geojson")}
    options = [f"data.{name}={value}" for name, value in (data | {"start": start, "end": end}).items()]
    with tempfile.TemporaryDirectory() as folder:
        command = ["experiment=fit", "model=space_time_etas", f"split={date}", f"hydra.run.dir={folder}", *options]
        began = time.time()
        cold = os.environ | {"XDG_CACHE_HOME": folder}
        subprocess.run([Path(sys.executable).with_name("recjax"), *command], check=True, env=cold)
        seconds = [(Path(folder) / name).stat().st_mtime - began for name in ("fit.json", "report.html")]
    target("Minutes until the fit is saved", seconds[0] / 60, most=15)
    target("The rest, over that time", seconds[1] / seconds[0] - 1, most=0.5)
    target("Peak memory, GB", peak_gigabytes(resource.RUSAGE_CHILDREN), most=3)


def california() -> None:
    """Earthquakes of California"""
    _catalogue("california")


def _etas(mu: float) -> rj.Model:
    region = shapely.Polygon([[0, 0], [30, 0], [30, 10], [12, 12], [10, 30], [0, 30]], [[[2, 2], [6, 2], [6, 6]]])
    return rj.Model(
        rj.backgrounds.Constant(mu),
        rj.productivities.PowerLaw(0.3, 0.1),
        rj.kernels.Omori(0.01, 1.2),
        rj.productivities.MarkScaling(1.0, gamma=0.8),
        rj.spatial.PowerLaw(0.2, 1.6, region=region),
    )


def tenfold() -> None:
    """Heavy tails in time and space: ten times the simulated events in one region and window"""
    one, random = rj.simulate(jax.random.key(0), _etas(2e-3), 2500.0).window(), np.random.default_rng(0)
    # Ten copies of one catalogue, each turned in time, stand in for a simulation, whose cost is quadratic.
    times = (one.to_numpy() + random.uniform(0, 2500, (10, 1))).ravel() % 2500
    places, marks = np.tile(np.asarray(one.locations), (10, 1)), np.tile(np.asarray(one.marks), 10)
    ten = rj.Events.from_times(times, end=2500.0, locations=places, marks=marks)
    gradient = jax.jit(jax.value_and_grad(rj.log_likelihood))
    calls = {f"{one.total:,}": lambda: gradient(_etas(2e-3), one), f"{ten.total:,}": lambda: gradient(_etas(2e-2), ten)}
    few, many = race(calls, 2, 1, "seconds, with gradient").values()
    target("Ratio of the times", many.seconds / few.seconds, most=20)


def polygon_coverage() -> None:
    """95% intervals after 200 simulations in a polygon with a hole"""
    warnings.simplefilter("ignore", rj.RecjaxWarning)
    space = rj.spatial.Gaussian(2.0, region=_etas(1.0).space.outline())  # type: ignore[union-attr]
    truth = rj.hawkes(0.01, 0.7, 1.0)._replace(space=space)
    fits = [rj.fit(rj.simulate(jax.random.key(seed), truth, 30.0, capacity=768), truth) for seed in range(200)]
    for name, value in truth.params.items():
        covered = [fit.converged and fit.intervals()[name][0] < value < fit.intervals()[name][1] for fit in fits]
        target(name, float(np.mean(covered)), least=0.92, most=0.98)
