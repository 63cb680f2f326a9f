"""Our programs through XLA's GPU compiler. The figures are counts, and say nothing of a GPU's speed."""

import importlib.util
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import recjax as rj
from benchmarks import groups, launches, series
from benchmarks.timing import check_against_cpu, target
from recjax.studies.truth import without_truth

WIDTH, END, PERIODS = 2**16, 1000.0, 260
MODEL = rj.recursive(*series.STANDARD)


class Figures(NamedTuple):
    """A program's cost, and the most rows that one of its series has: events, or periods."""

    cost: launches.Cost
    rows: int


def totals(counted: np.ndarray) -> Figures:
    """A step of a study of totals. Its loops are counted on these of its replicates."""
    return _step(partial(rj.studies.totals, model=MODEL, horizons=[END]), counted)


def fits(counted: np.ndarray) -> Figures:
    """Likewise for one that fits the recursive model, and tests it against Hawkes."""
    return _step(partial(rj.studies.estimates, model=MODEL, end=END), counted)


def count_fits(counted: np.ndarray) -> Figures:
    """Likewise for 4,096 weekly series under the renewal model. A GPU draws other counts, so none is compared."""
    model = rj.recursive(1.0, 1.2, 0.2, 0.1)._replace(transmission=rj.Transmission(), reporting=rj.Reporting(error=0.1))
    step = jax.vmap(partial(rj.studies.estimates, model=model, end=7.0 * PERIODS, period=7.0))
    cost, found = launches.cost(step, [_keys(np.arange(4096))], [_keys(counted)])
    assert not found["status"].any()
    return Figures(cost, PERIODS)


def gradient(size: int) -> Figures:
    """Of 10^6 events in so many groups."""
    pair = groups.simulated(size, 0.5) if size > 1 else (MODEL, series.simulated(MODEL, groups.EVENTS))
    return Figures(_checked(jax.value_and_grad(rj.log_likelihood), pair, pair)[0], groups.EVENTS)


def gpu_compiler() -> None:
    """Compiled for an A100, in float64: counts, not timings"""
    if importlib.util.find_spec("jax_cuda13_plugin") is None:
        script = Path(__file__).parent.parent / "scripts" / "with-gpu-compiler"
        raise SystemExit(subprocess.call([script, sys.executable, "-u", "-m", "benchmarks", "--here", "gpu_compiler"]))
    slowest, iterations = _slowest()
    work = {
        "A step of totals": partial(totals, slowest),
        "A step that fits": partial(fits, slowest),
        "A step that fits counts": partial(count_fits, np.arange(32)),
        "The gradient of one series": partial(gradient, 1),
        "The gradient of ten groups": partial(gradient, 10),
    }
    print("| | most rows | launches | host synchronisations | temporary memory, GB | callbacks |\n" + "|---" * 6 + "|")
    found = []
    for name, call in work.items():
        found.append(own := call())
        print(f"| {name} | {own.rows:,} | {{:,}} | {{:,}} | {{:.3f}} | {{}} |".format(*own.cost), flush=True)
    summed, fitted, counts, one, ten = found
    print()
    target("A step of totals, launches an event", summed.cost.launches / summed.rows, most=2)
    target("A step that fits, launches", fitted.cost.launches, most=100_000)
    passes = iterations + 2  # at least: to simulate, to rank the starts, and one for each iteration
    target("A step that fits, events of a pass for each wait", passes * fitted.rows / fitted.cost.waits, least=32)
    target("A step that fits, GB", fitted.cost.gigabytes, most=4)
    target("A step that fits counts, waits for each period in all", counts.cost.waits / counts.rows, most=1)
    target("A step that fits counts, callbacks", counts.cost.callbacks, most=0)
    target("The gradient of one series, launches", one.cost.launches, most=700)
    target("The gradient of ten groups, launches", ten.cost.launches, most=15_000)


def _slowest() -> tuple[np.ndarray, int]:
    """The replicates for which a step waits: the longest, and those of most iterations. And that most."""

    def work(key: Any) -> dict[str, Any]:
        events = rj.simulate(key, MODEL, END)
        found = rj.solve(events, without_truth(MODEL))
        codes = {"outcome": events.outcome, "status": found.status, "identified": found.identified}
        return {"events": events.count, "iterations": found.iterations, **codes}

    study = rj.study(jax.random.key(0), work, WIDTH)
    return np.append(np.argsort(study["iterations"])[-255:], study["events"].argmax()), int(study["iterations"].max())


def _keys(replicates: np.ndarray) -> Any:
    return jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), replicates)


def _step(replicate: Callable[..., Any], counted: np.ndarray) -> Figures:
    cost, found = _checked(jax.vmap(replicate), [_keys(np.arange(WIDTH))], [_keys(counted)])
    return Figures(cost, int(found["n_events"].max()))


def _checked(function: Callable[..., Any], arguments: Any, counted_on: Any) -> tuple[launches.Cost, Any]:
    cost, found = launches.cost(function, arguments, counted_on)
    check_against_cpu("A GPU's code", found, lambda: jax.jit(function)(*counted_on))
    return cost, found
