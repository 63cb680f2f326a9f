"""Grids, sequences of very different lengths, and the size and power of the bootstrap. All data are simulated."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import recjax as rj
from benchmarks.timing import target

_SIMULATIONS, _SEQUENCES = 1000, 1500


def _seconds(call: Callable[[], Any]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - began


def grid() -> None:
    """12 values of alpha from 0.45 to 1.55 with 256 fits each, beside one study of 3,072 with about as many events"""
    warnings.simplefilter("ignore", rj.RecjaxWarning)
    key, settings, compiled = jax.random.key(0), {"model": rj.recursive(0.4, 2.0, 1.0, 0.8), "end": 300.0}, []

    def note(event: str, duration_secs: float, **details: Any) -> None:
        compiled.extend([1] * (event.endswith("backend_compile_duration") and "block" in details["fun_name"]))

    jax.monitoring.register_event_duration_secs_listener(note)
    found, alphas = {}, np.linspace(0.45, 1.55, 12)
    for name, replicates, points in (("grid", 256, {"alpha": alphas}), ("one", 3072, None)):
        jax.clear_caches()
        compiled.clear()
        began, study = time.perf_counter(), rj.study(key, rj.studies.estimates, replicates, settings, grid=points)
        found[name] = np.array([time.perf_counter() - began, study.seconds])
        print(
            f"- {name}: {found[name][0]:.1f} s, of which {study.seconds:.1f} s computing, for "
            f"{study['n_events'].sum():,} events; {len(compiled)} compilation"
        )
    for kind, ratio in zip(("In all", "Computing"), found["grid"] / found["one"], strict=True):
        target(f"{kind}, the grid over one study", ratio, most=1.5)
    began, models = time.perf_counter(), [rj.recursive(0.4, 2.0, 1.0, alpha) for alpha in alphas]
    each = [rj.study(key, rj.studies.estimates, 256, settings | {"model": model}).seconds for model in models]
    print(f"- A study for each value: {time.perf_counter() - began:.1f} s, of which {sum(each):.1f} s computing")
    print("- Computing, by value:", np.round(each, 1))


def sequences() -> None:
    """1,500 sequences with Pareto lengths, beside as many of equal length with about as many events"""
    model, keys = rj.recursive(0.4, 2.0, 1.0, 1.0), jax.random.split(jax.random.key(0), _SEQUENCES)
    ends = np.minimum(3 * (np.random.default_rng(0).pareto(1.1, _SEQUENCES) + 1), 1500)
    gradient, found = jax.jit(jax.value_and_grad(rj.log_likelihood)), {}
    for name, own in (("equal", np.full(_SEQUENCES, ends.mean())), ("Pareto", ends)):
        drawn = jax.vmap(lambda key, end: rj.simulate(key, model, end, capacity=4352))(keys, own).unstack()
        series = [one.window() for one in drawn]
        stack = jax.device_put(rj.Events.stack(series))
        jax.clear_caches()
        slope = [_seconds(partial(gradient, model, stack)) for _ in range(20)]
        fits = [_seconds(partial(rj.fit, series)) for _ in range(4)]
        found[name] = np.array([min(slope), fits[0], min(fits)])
        print(
            f"- {name}: {stack.total:,} events, at most {stack.count.max():,}; gradient {1e3 * min(slope):.2f} ms; "
            f"fit {fits[0]:.1f} s, and warm {min(fits):.2f} s"
        )
    for kind, ratio in zip(("Gradient", "First fit", "Warm fit"), found["Pareto"] / found["equal"], strict=True):
        target(f"{kind}, Pareto over equal", ratio, most=2)


def bootstrap() -> None:
    """Tests at the 5% level over 1,000 simulations of about 200 events, and 95% intervals over 400"""
    warnings.simplefilter("ignore", rj.RecjaxWarning)
    jax.config.update("jax_num_cpu_devices", 2)
    hawkes, key = rj.hawkes(0.3, 0.7, 2.0), jax.random.key(0)
    peaked = hawkes._replace(kernel=rj.kernels.Erlang(6.0, 3))
    for title, replicates, settings in (
        ("Hawkes, fitted with alpha free", _SIMULATIONS, {"model": rj.recursive(0.3, 0.7, 2.0, 0.0), "resamples": 19}),
        ("Three Erlang stages, fitted as one", _SIMULATIONS, {"model": peaked, "fitted": hawkes, "resamples": 39}),
        ("Hawkes", 400, {"model": hawkes, "resamples": 199}),
    ):
        study = rj.study(key, rj.studies.bootstrapped, replicates, settings | {"end": 200.0})
        summary = study.summary().set_index("quantity")
        print(f"\n{title}, with {settings['resamples']} resamples: {study}, {study.seconds:.0f} s")
        for measure in ("size", "power", *["coverage"] * (replicates < _SIMULATIONS)):
            for name, value in summary.get(measure, summary["mean"] * np.nan).dropna().items():
                print(f"- {measure} of {name}: {value:.1%} ± {summary[f'{measure}_mcse'][name]:.1%}", flush=True)
