"""Simulation studies, with one JAX device for each core."""

import os
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import recjax as rj
from benchmarks import peers, release, series
from benchmarks.timing import check_against_cpu, peak_gigabytes, race, target

END = 1000.0  # about 2,000 events
_CHECKED = 64  # replicates
_TARGETS = ("simulate", "Simulation on all devices", 0, 2), ("and fit", "Simulate and fit on one device", 1, 8)
_MAXIMA = """
import json, jax, recjax as rj
jax.config.update("jax_enable_x64", True)
study = rj.study(jax.random.key(0), rj.studies.estimates, 4096, {{"model": {model}, "end": {end}}})
print(json.dumps(study["log_likelihood"].tolist()))
"""


def simulation() -> None:
    """A Hawkes model on one device: one path of 10^6 events, and the totals of 4,096 paths of 2,000"""
    model, key, rust = rj.hawkes(*series.HAWKES), jax.random.key(0), peers.package("hawkes.univariate")
    one: dict[str, Any] = {"recjax": lambda: rj.simulate(key, model, 500 * END)}
    many: dict[str, Any] = {"recjax": lambda: rj.simulate_totals(key, model, [END], 4096)}
    if rust:
        params = rust.Parameters(*series.HAWKES)
        one["hawkes-rs"] = lambda: rust.simulate(params, 500 * END, 1)
        many["hawkes-rs"] = lambda: [len(rust.simulate(params, END, seed)) for seed in range(1, 4097)]
    for name, calls, events, least in [("One path", one, 1e6, 1), ("Totals", many, 4096 * 2000, 2)]:
        found = race(calls, 7, 1e9 / events, f"{name.lower()}, ns per event")
        if rust:
            target(f"{name}, times hawkes-rs", found["hawkes-rs"].seconds / found["recjax"].seconds, least=least)


def _checked_study(key: Any, function: Any, replicates: int, settings: dict[str, Any], devices: Any) -> rj.Study:
    """On an accelerator, the first replicates are run again on the CPU."""
    study = rj.study(key, function, replicates, settings, devices=devices)

    def first(found: rj.Study) -> dict[str, Any]:
        return {name: found[name][:_CHECKED] for name in found.values}

    if jax.default_backend() != "cpu":
        cpu = jax.devices("cpu")[:1]
        check_against_cpu(
            "A study", first(study), lambda: first(rj.study(key, function, _CHECKED, settings, devices=cpu))
        )
    return study


def throughput() -> None:
    """Replicates of a Hawkes model, about 2,000 simulated events each"""
    jax.config.update("jax_num_cpu_devices", os.cpu_count())
    model, key, (mu, kappa, beta) = rj.hawkes(*series.HAWKES), jax.random.key(0), series.HAWKES
    rust, tick = peers.package("hawkes.univariate"), peers.package("tick.hawkes")

    def ours(function: Any, replicates: int, devices: int, **settings: Any) -> tuple[float, float]:
        study = _checked_study(key, function, replicates, {"model": model, **settings}, jax.devices()[:devices])
        assert study.ok.all()
        return study.seconds / replicates, study["n_events"].mean()

    def loop(replicate: Callable[[int], int], replicates: int) -> tuple[float, float]:
        began = time.perf_counter()
        events = sum(replicate(seed) for seed in range(1, replicates + 1))
        return (time.perf_counter() - began) / replicates, events / replicates

    def rust_replicate(seed: int, fit: bool) -> int:
        times = rust.simulate(rust.Parameters(mu, kappa, beta), END, seed)
        if fit:
            rust.fit(times, END)
        return len(times)

    def tick_replicate(seed: int) -> int:
        process = tick.SimuHawkesExpKernels([[kappa]], [[beta]], [mu], end_time=END, seed=seed, verbose=False)
        process.simulate()
        return process.n_total_jumps

    rows: dict[str, Callable[[], tuple[float, float]]] = {}
    for devices in sorted({1, jax.device_count()}):
        rows[f"simulate: recjax on {devices}"] = partial(ours, rj.studies.totals, 32768, devices, horizons=[END])
        rows[f"and fit: recjax on {devices}"] = partial(ours, rj.studies.estimates, 2048, devices, end=END)
    if rust:
        rows["simulate: hawkes-rs"] = partial(loop, partial(rust_replicate, fit=False), 8192)
        rows["and fit: hawkes-rs"] = partial(loop, partial(rust_replicate, fit=True), 512)
    if book := peers.package("hawkesbook"):
        params = np.array([mu, kappa * beta, beta])
        rows["simulate: hawkesbook"] = partial(loop, lambda _: len(book.exp_simulate_by_thinning(params, END)), 4096)
    if tick:
        rows["simulate: tick"] = partial(loop, tick_replicate, 1024)
    rounds = [{name: row() for name, row in sorted(rows.items(), reverse=True)} for _ in range(3)]
    print("\n| Work, and devices | replicates a second | ns per event |\n|---|---|---|")
    pace = {}
    for name in rounds[0]:
        seconds, events = np.median([found[name] for found in rounds], axis=0)
        pace[name] = seconds / events
        print(f"| {name} | {1 / seconds:,.0f} | {1e9 * pace[name]:,.1f} |")
    print()
    for work, label, devices, least in _TARGETS if rust else []:
        reached = pace[f"{work}: hawkes-rs"] / pace[f"{work}: recjax on {devices or jax.device_count()}"]
        target(f"{label}, times hawkes-rs", reached, least=least)


def same_maxima() -> None:
    """The maxima of a study's fits, beside those of release 0.2.0 and of hawkes-rs"""
    for name, text in (("Hawkes", f"rj.hawkes{series.HAWKES}"), ("recursive", f"rj.recursive{series.STANDARD}")):
        found = release.both(_MAXIMA.format(model=text, end=END))
        ours, theirs = np.array(found["recjax"]), np.array(found.get("release", np.nan))
        target(
            f"{name}, share of {len(ours):,} with the release's maximum",
            np.mean(abs(ours - theirs) < 1e-6),
            least=0.999,
        )
    if rust := peers.package("hawkes.univariate"):
        model, keys = rj.hawkes(*series.HAWKES), jax.random.split(jax.random.key(0), 2048)
        paths = jax.vmap(lambda key: rj.simulate(key, model, END))(keys)
        ours = jax.vmap(lambda events: rj.solve(events, rj.hawkes(1.0, 0.5, 0.3)).log_likelihood)(paths)
        rows = zip(np.asarray(paths.times), np.asarray(paths.count), strict=True)
        theirs = np.array([-rust.fit(times[:count].copy(), END).negative_log_likelihood for times, count in rows])
        target("Share of 2,048 with the maximum of hawkes-rs", float(np.mean(abs(ours - theirs) < 1e-4)), least=0.999)


def billion() -> None:
    """10^9 simulated events in one study"""
    jax.config.update("jax_num_cpu_devices", os.cpu_count())
    settings = {"model": rj.recursive(*series.STANDARD), "horizons": [1e5]}
    study = _checked_study(jax.random.key(0), rj.studies.totals, 4864, settings, jax.devices())
    print(f"{study['n_events'].sum():,.0f} events took {study.seconds:.0f} s.\n")
    target("Peak memory, GB", peak_gigabytes(), most=2)
