"""Whole fits, from an array of times to estimates with standard errors."""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import recjax as rj
from benchmarks import peers, series
from benchmarks.timing import peak_gigabytes, race, target


def measles() -> None:
    """Fits to three spreads of the measles series"""
    rust, book = peers.package("hawkes.univariate"), peers.package("hawkesbook")

    def fit(times: np.ndarray, end: float, model: rj.Model | None = None) -> float:
        return rj.fit(rj.Events.from_times(times, 0.0, end), model).log_likelihood

    fits: dict[str, Callable[..., float]] = {
        "recjax, Hawkes": partial(fit, model=rj.hawkes(1.0, 0.5, 1.0)),
        "recjax, recursive": fit,
    }
    if rust:
        fits["hawkes-rs, no errors"] = lambda times, end: -rust.fit(times, end).negative_log_likelihood
    if book:
        fits["hawkesbook, no errors"] = lambda times, end: book.exp_log_likelihood(times, end, book.exp_mle(times, end))
    # The peers' searches take up to four times as long on one spread as on another, so each target takes the worst.
    rounds = []
    for events in map(series.measles, range(3)):
        calls = {name: partial(call, events.to_numpy(), float(events.end)) for name, call in fits.items()}
        rounds.append(race(calls, 2, 1, "seconds"))
        print("Maxima: " + "; ".join(f"{name} {timing.result:,.1f}" for name, timing in rounds[-1].items()) + ".\n")
    for name, least in [("Hawkes", 2), ("recursive", 1)] if rust else []:
        ratios = [found["hawkes-rs, no errors"].seconds / found[f"recjax, {name}"].seconds for found in rounds]
        target(f"The {name} fit, times hawkes-rs's Hawkes fit, at worst", min(ratios), least=least)


def small_fit() -> None:
    """Warm fits of 500 simulated events, from an array of times"""
    form, rust = rj.hawkes(1.0, 0.5, 1.0), peers.package("hawkes.univariate")
    keys = jax.random.split(jax.random.key(0), 10)
    every = [rj.simulate(key, rj.hawkes(*series.HAWKES), 600.0).to_numpy()[:500] for key in keys]

    def ours(model: rj.Model | None) -> list[float]:
        return [rj.fit(rj.Events.from_times(times, 0.0, times[-1]), model).log_likelihood for times in every]

    calls: dict[str, Any] = {"recjax, Hawkes": partial(ours, form), "recjax, recursive": partial(ours, None)}
    if rust:
        calls["hawkes-rs, no errors"] = lambda: [-rust.fit(times, times[-1]).negative_log_likelihood for times in every]
    found = race(calls, 9, 1e3 / len(every), "ms")
    if rust:
        theirs, hawkes = found["hawkes-rs, no errors"], found["recjax, Hawkes"]
        np.testing.assert_allclose(hawkes.result, theirs.result, atol=1e-4)
        target("The Hawkes fit with errors, times hawkes-rs", theirs.seconds / hawkes.seconds, least=1)


def large() -> None:
    """Fits of 10^6 and 10^7 simulated events"""
    with tempfile.TemporaryDirectory() as folder:
        # Simulated in another process, so that the peak memory is the fit's.
        make = (
            "import sys, jax, numpy, recjax; from benchmarks import series; jax.config.update('jax_enable_x64', True);"
            "numpy.save(sys.argv[1], series.simulated(recjax.recursive(*series.STANDARD), 10**7).to_numpy())"
        )
        subprocess.run([sys.executable, "-c", make, f"{folder}/times.npy"], check=True)
        times = np.load(f"{folder}/times.npy")

    def fit(count: int) -> bool:
        return rj.fit(rj.Events.from_times(times[:count], 0.0, times[count - 1])).converged

    found = race({"10^6 events": lambda: fit(10**6), "10^7 events": lambda: fit(10**7)}, 3, 1, "seconds")
    assert all(timing.result for timing in found.values())
    target(
        "Time for 10^7 events over time for 10^6", found["10^7 events"].seconds / found["10^6 events"].seconds, most=12
    )
    target("Peak memory, GB", peak_gigabytes(), most=2)
