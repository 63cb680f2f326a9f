"""The likelihood and its derivatives."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import recjax as rj
from benchmarks import peers, series
from benchmarks.timing import peak_gigabytes, race, target

EVENTS = 10**6


def recursive() -> None:
    """The recursive likelihood on 10^6 simulated events"""
    found = _beside_c(series.simulated(rj.recursive(*series.STANDARD), EVENTS), series.STANDARD)
    target("Value, times the C loop", found["value"], least=8)
    target("With gradient, times the C loop", found["gradient"], least=5)
    target("Hessian, times the plain scan", found["hessian"], least=20 if jax.__version_info__ < (0, 12) else 3)


def long_memory() -> None:
    """The recursive likelihood on the measles series at the published estimates, where lanes are slow to join"""
    found = _beside_c(series.measles(), (3.907, 27.06, 60.01, 0.3632))
    target("Value, times the C loop", found["value"], least=3)
    target("With gradient, times the C loop", found["gradient"], least=2)


class _Own(rj.productivities.Productivity):
    """Written as a user would, with `jax.numpy`."""

    kappa: Any = rj.parameter(0)
    power: Any = rj.parameter(0)

    def __call__(self, intensity: Any) -> Any:
        return self.kappa * jnp.log1p(intensity) / (1 + intensity**self.power)


def any_model() -> None:
    """Other models with a state on the same 10^6 events, beside the plain model's C loop"""
    plain, random = rj.recursive(*series.STANDARD), np.random.default_rng(0)
    times = series.simulated(plain, EVENTS).to_numpy()
    events = jax.device_put(rj.Events.from_times(times, 0.0, times[-1], marks=random.exponential(0.4, EVENTS)))
    periods = np.linspace(0, times[-1], 1001), random.normal(size=(1000, 2))
    changes: dict[str, dict[str, Any]] = {
        "saturating H": {"productivity": rj.productivities.Saturating(2.0, 1.0)},
        "spline H": {"productivity": rj.productivities.Piecewise([3.0, 1.0, 0.3], (0.5, 2.0, 6.0))},
        "a user's H": {"productivity": _Own(2.0, 1.3)},
        "season": {"background": rj.backgrounds.Seasonal(0.1, 365.0, [0.3], [0.2])},
        "2 covariates in 1,000 periods": {"background": rj.backgrounds.Covariates(0.1, *periods, [0.1, 0.2])},
        "marks": {"marks": rj.productivities.MarkScaling(0.5)},
        "mixture of 2": {"kernel": rj.kernels.Mixture([0.3, 3.0], [0.5])},
        "Erlang, 3 stages": {"kernel": rj.kernels.Erlang(3.0, 3)},
        "Erlang, 5 stages": {"kernel": rj.kernels.Erlang(5.0, 5)},
        "Erlang, 10 stages": {"kernel": rj.kernels.Erlang(10.0, 10)},
    }

    def ours(x: Any, mapping: Any, events: rj.Events) -> Any:
        return rj.log_likelihood(mapping.to_model(x), events)

    mappings = {name: rj.unconstrain(dataclasses.replace(plain, **parts)) for name, parts in changes.items()}
    loops = peers.c_loop(times, times[-1], np.array(series.STANDARD))
    for work, function, loop, least in [
        ("value", ours, loops[0], 1.5),
        ("gradient", jax.value_and_grad(ours), loops[1], 1),
    ]:
        calls = {name: partial(jax.jit(function), one.to_vector(), one, events) for name, one in mappings.items()}
        found = race(calls | {"C loop": loop}, 7, 1e9 / EVENTS, f"{work}, ns per event")
        for name in mappings:
            target(f"{name}: {work}, times the C loop", found["C loop"].seconds / found[name].seconds, least=least)


def hawkes() -> None:
    """The Hawkes likelihood on 10^6 simulated events"""
    model = rj.hawkes(*series.HAWKES)
    events, (mu, kappa, beta) = series.simulated(model, EVENTS), series.HAWKES
    times, end = events.to_numpy(), float(events.end)
    events, general = jax.device_put(events), rj.recursive(*series.HAWKES, alpha=0.0)
    value, gradient = jax.jit(rj.log_likelihood), jax.jit(jax.value_and_grad(rj.log_likelihood))
    calls = {
        "recjax": lambda: value(model, events),
        "recjax, `recursive` at α = 0": lambda: value(general, events),
        "recjax with gradient": lambda: gradient(model, events)[0],
    }
    if rust := peers.package("hawkes.univariate"):
        params = rust.Parameters(mu, kappa, beta)
        calls["hawkes-rs"] = lambda: -rust.negative_log_likelihood(params, times, end)
        calls["hawkes-rs with gradient"] = lambda: -rust.negative_log_likelihood_and_gradient(params, times, end)[0]
    if book := peers.package("hawkesbook"):
        calls["hawkesbook"] = lambda: book.exp_log_likelihood(times, end, np.array([mu, kappa * beta, beta]))
    if tick := peers.package("tick.hawkes"):
        # tick stores sums for one decay, so a new beta needs a new model. Its loss is a mean, less a Poisson term.
        calls["tick"] = lambda: (
            -EVENTS * tick.ModelHawkesExpKernLogLik(beta).fit([times], end).loss(np.array([mu, kappa])) - end
        )
    found = race(calls, 11, 1e9 / EVENTS, "ns per event")
    np.testing.assert_allclose([timing.result for timing in found.values()], found["recjax"].result, rtol=1e-8)
    if rust:
        for name in ("recjax", "recjax, `recursive` at α = 0"):
            target(f"Value by {name}, times hawkes-rs", found["hawkes-rs"].seconds / found[name].seconds, least=1)


def space() -> None:
    """A space-time likelihood with gradient, on 10^4 and 10^5 simulated events at one rate"""
    model = rj.Model(
        rj.backgrounds.Constant(0.5),
        rj.productivities.PowerLaw(1.5, 0.5),
        rj.kernels.Exponential(1.0),
        space=rj.spatial.Gaussian(0.1, region=[[0, 1], [0, 1]]),
    )
    found = _growth(model)
    target("Time for 10^5 events over time for 10^4", found, most=15)
    target("Peak memory, GB", peak_gigabytes(), most=2)


def heavy_tail() -> None:
    """An Omori likelihood with gradient, on 10^4 and 10^5 simulated events at one rate"""
    model = rj.Model(rj.backgrounds.Constant(0.5), rj.productivities.PowerLaw(2.0, 1.0), rj.kernels.Omori(0.1, 1.3))
    print(f"- Time for 10^5 events over time for 10^4: {_growth(model):.3g}")


def _growth(model: rj.Model) -> float:
    large = series.simulated(model, 10**5)
    places = None if large.locations is None else large.locations[: 10**4]
    small = rj.Events.from_times(large.times[: 10**4], 0.0, large.times[10**4], locations=places)
    gradient = jax.jit(jax.value_and_grad(rj.log_likelihood))
    calls = {"10^4 events": lambda: gradient(model, small), "10^5 events": lambda: gradient(model, large)}
    found = race(calls, 5, 1, "seconds")
    return found["10^5 events"].seconds / found["10^4 events"].seconds


def _beside_c(events: rj.Events, values: tuple[float, ...]) -> dict[str, float]:
    params, times, end = np.array(values), events.to_numpy(), float(events.end)
    on_device, gaps = jax.device_put(events), jax.device_put(np.diff(times, prepend=0.0))

    def ours(params: Any, events: rj.Events) -> Any:
        return rj.log_likelihood(rj.recursive(*params), events)

    calls: dict[str, Any] = {}
    for work, transform in [("value", lambda f: f), ("gradient", jax.value_and_grad), ("hessian", jax.hessian)]:
        fast, plain = jax.jit(transform(ours)), jax.jit(transform(peers.plain_scan))
        calls[f"recjax, {work}"] = lambda fast=fast: fast(params, on_device)
        calls[f"plain scan, {work}"] = lambda plain=plain: plain(params, gaps, end - times[-1], end)
    calls["C loop, value"], calls["C loop, gradient"] = peers.c_loop(times, end, params)
    slow = {name: calls.pop(name) for name in list(calls) if name.endswith("hessian")}
    found = race(calls, 15, 1e9 / len(times), "ns per event") | race(slow, 2, 1e9 / len(times), "ns per event")
    for name, timing in found.items():
        reference = found[f"recjax, {name.rpartition(' ')[2]}"].result
        jax.tree.map(lambda left, right: np.testing.assert_allclose(left, right, rtol=1e-7), timing.result, reference)
    rivals = {"value": "C loop", "gradient": "C loop", "hessian": "plain scan"}
    return {
        work: found[f"{rival}, {work}"].seconds / found[f"recjax, {work}"].seconds for work, rival in rivals.items()
    }
