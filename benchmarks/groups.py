"""Groups that infect each other."""

import time
from typing import Any

import jax
import numpy as np

import recjax as rj
from benchmarks import peers, release
from benchmarks.timing import peak_gigabytes, race, target

EVENTS = 10**6
_FIRST_FIT = """
import json, sys, time, warnings, jax, numpy as np, recjax as rj
jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")
size = json.load(sys.stdin)
model = rj.coupled(np.full(size, 0.1), 0.5 * np.eye(size) + 0.2 / size, 1.0, 0.2)
events = rj.simulate(jax.random.key(0), model, 500.0)
began = time.perf_counter()
fit = rj.fit(events)
print(json.dumps([time.perf_counter() - began, events.total, len(fit.free), fit.converged]))
"""


def simulated(size: int, alpha: float | None) -> tuple[rj.Model, rj.Events]:
    """Each group has about one event in a unit of time, and three in five are caused by others."""
    links = np.random.default_rng(0).uniform(0.5, 1.5, (size, size)) * (0.3 * np.eye(size) + 0.3 / size)
    model = rj.coupled(np.full(size, 0.4), links, 1.0, alpha)
    events = rj.simulate(jax.random.key(0), model, 1.2 * EVENTS / size)
    times, group = events.to_numpy(), np.asarray(events.group)[:EVENTS]
    return model, rj.Events.from_times(times[:EVENTS], 0.0, times[EVENTS], group=group)


def ten_groups() -> None:
    """Ten groups and 10^6 simulated events"""
    (model, events), (recursive, others) = simulated(10, None), simulated(10, 0.5)
    times, end, params = events.to_numpy(), float(events.end), model.params
    gradient, on_device = jax.jit(jax.value_and_grad(rj.log_likelihood)), jax.device_put((events, others))
    calls = {
        "recjax, Hawkes": lambda: gradient(model, on_device[0])[0],
        "recjax, recursive": lambda: gradient(recursive, on_device[1])[0],
    }
    split = [times[events.group == k] for k in range(10)]
    if rust := peers.package("hawkes.multivariate"):
        given = rust.Parameters(params["mu"], np.ascontiguousarray(params["kappa"].T), 1.0)
        calls["hawkes-rs"] = lambda: -rust.negative_log_likelihood_and_gradient(given, split, end)[0]
    found = race(calls, 5, 1e9 / EVENTS, "ns per event, with gradient")
    value = float(found["recjax, Hawkes"].result)
    if tick := peers.package("tick.hawkes"):
        loss = tick.ModelHawkesExpKernLogLik(1.0).fit(split, end).loss(np.append(params["mu"], params["kappa"].T))
        np.testing.assert_allclose(-EVENTS * loss - 10 * end, value, rtol=1e-8)
    seconds, maxima = {}, {}
    fits: dict[str, Any] = {
        "Hawkes": lambda: rj.fit(events, rj.coupled(np.ones(10), np.full((10, 10), 0.05), 0.5, None)),
        "recursive": lambda: rj.fit(others),
    } | ({"hawkes-rs": lambda: rust.fit(split, end)} if rust else {})
    for name, call in fits.items():
        began, fit = time.perf_counter(), call()
        seconds[name] = time.perf_counter() - began
        maxima[name] = -fit.negative_log_likelihood if name == "hawkes-rs" else fit.log_likelihood
        print(
            f"- First fit, {name}: {seconds[name]:.1f} s to {maxima[name]:,.2f}; converged: {fit.converged}", flush=True
        )
    if rust:
        np.testing.assert_allclose(found["hawkes-rs"].result, value, rtol=1e-9)
        for name, least in (("Hawkes", 10), ("recursive", 3)):
            ratio = found["hawkes-rs"].seconds / found[f"recjax, {name}"].seconds
            target(f"Value with gradient, {name}, times hawkes-rs", ratio, least=1.5)
            target(
                f"The {name} fit with errors, times hawkes-rs's fit", seconds["hawkes-rs"] / seconds[name], least=least
            )


def hundred_groups() -> None:
    """A hundred groups and 10^6 simulated events"""
    model, events = simulated(100, 0.5)
    gradient = jax.jit(jax.value_and_grad(rj.log_likelihood))
    race({"recjax, recursive": lambda: gradient(model, events)}, 1, 1e9 / EVENTS, "ns per event, with gradient")
    target("Peak memory, GB", peak_gigabytes(), most=2)


def many_groups() -> None:
    """The first default fit to 10 and to 100 groups of about 230 simulated events, each in a new process"""
    seconds = []
    for size in (10, 100):
        taken, events, free, converged = release.run(_FIRST_FIT, size)
        print(
            f"- {size} groups, {events:,} events, {free} parameters: {taken:.1f} s; converged: {converged}", flush=True
        )
        seconds.append(taken)
    target("A hundred groups over ten", seconds[1] / seconds[0], most=6)
