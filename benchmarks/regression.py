"""This code beside the last release, on the same simulated data: first calls and warm ones."""

import numpy as np

from benchmarks import release
from benchmarks.timing import target

_LEVEL = 1.15  # the ratio of times within which two runs of the same code fall on a shared machine
_SETUP = """
import json, sys, time, warnings, jax, numpy as np, recjax as rj
jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")
key, plain = jax.random.key(0), rj.recursive(0.1, 2.0, 1.0, 1.0)
gradient = jax.jit(jax.value_and_grad(rj.log_likelihood))
def model(kernel, **parts):
    return rj.Model(rj.backgrounds.Constant(0.5), rj.productivities.PowerLaw(1.5, 0.5), kernel, **parts)
def events(count, **extras):
    random = np.random.default_rng(0)
    gaps = random.exponential(np.repeat(random.gamma(3, 0.2, count // 20), 20))
    return rj.Events.from_times(gaps.cumsum(), end=gaps.sum() + 1, **extras)
def noisy(seed, periods=120):
    random = np.random.default_rng(seed)
    logs = 2 * np.cos(np.arange(periods) / 8.3 + random.uniform(0, 6)) + random.normal(0, 0.15, periods).cumsum()
    return random.poisson(100 * np.exp(logs) * random.gamma(50, 0.02, periods)).astype(float)
def weeks(values):
    return rj.Counts.from_bins(7 * np.arange(len(values) + 1), values, time_unit="day", origin="2022-02-06")
def seconds(call):
    began = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - began
"""
_TIMED = """
first, warm = seconds(call), []
while len(warm) < 2 or sum(warm) < 1.5:
    warm.append(seconds(call))
print(json.dumps([first, min(warm)]))
"""
_GRADIENT = "data = jax.device_put({}); form = {}; call = lambda: gradient(form, data)"
_GROUPS = "rj.coupled(np.full(10, 0.4), 0.3 * np.eye(10) + 0.03, 1.0, 0.5)"
_PLANE = "space=rj.spatial.Gaussian(0.1, region=[[0, 1], [0, 1]])"
_WORK = {
    "Value, 10^6 events": "data = jax.device_put(events(10**6)); call = lambda: rj.log_likelihood(plain, data)",
    "Gradient, 10^6 events": _GRADIENT.format("events(10**6)", "plain"),
    "Gradient, Erlang 5, 10^6 events": _GRADIENT.format("events(10**6)", "model(rj.kernels.Erlang(4.0, 5))"),
    "Gradient, Omori, 10^4 events": _GRADIENT.format("events(10**4)", "model(rj.kernels.Omori(0.1, 1.3))"),
    "Gradient in space, 10^4 events": _GRADIENT.format(
        "events(10**4, locations=np.random.default_rng(0).random((10**4, 2)))",
        f"model(rj.kernels.Exponential(1.0), {_PLANE})",
    ),
    "Simulation, 10^6 events": "call = lambda: rj.simulate(key, plain, 5e5).times",
    "Fit, 500 events": "data = rj.simulate(key, plain, 240.0); call = lambda: rj.fit(data)",
    "Fit, 10^5 events": "data = rj.simulate(key, plain, 5e4); call = lambda: rj.fit(data)",
    "Fit, ten groups, 10^4 events": f"data = rj.simulate(key, {_GROUPS}, 1e3); call = lambda: rj.fit(data)",
    "Fit, 120 noisy weekly counts": "data = weeks(noisy(0)); call = lambda: rj.fit(data)",
    "Fit, the same in 20 places": "data = weeks(np.transpose([*map(noisy, range(20))])); call = lambda: rj.fit(data)",
    "Fit, 300 weekly counts by the plain filter": (
        "data = rj.Counts.from_events(rj.simulate(key, rj.recursive(0.05, 2.0, 1 / 6), 2100.0), 7 * np.arange(301));"
        "call = lambda: rj.fit(data, overdispersion=False)"
    ),
    "A study of 256 fits": (
        "call = lambda: rj.study(key, rj.studies.estimates, 256, {'model': plain, 'end': 1000.0})['estimate.alpha']"
    ),
}
_SERIES, _LOOPED = 256, 32
_MANY = f"""
values, dated = np.array([*map(noisy, range({_SERIES}))]), json.load(sys.stdin)
counts = weeks if dated else lambda values: rj.Counts.from_bins(np.arange(121), values)
rj.fit(counts(values[-1]), method="renewal")
fits = []
found = {{"loop": seconds(lambda: fits.extend(rj.fit(counts(one), method="renewal") for one in values[:{_LOOPED}]))}}
found |= {{"alpha": [fit.params["alpha"] for fit in fits], "error": [fit.stderr["alpha"] for fit in fits]}}
if hasattr(rj, "posterior"):
    def solved(values):
        solution = rj.solve(counts(values))
        return solution.params["alpha"], solution.stderr, solution.converged
    batch = jax.jit(jax.vmap(solved))
    found |= {{"cold": seconds(lambda: batch(values)), "warm": seconds(lambda: fits.append(batch(values)) or fits[-1])}}
    found |= {{"solved": fits[-1][0][:{_LOOPED}].tolist(), "converged": int(fits[-1][2].sum())}}
print(json.dumps(found))
"""


def beside_last_release() -> None:
    """First and warm calls in a new process, beside release 0.2.0"""
    print("| Work | First, s | Release | Warm, ms | Release |\n|---|---|---|---|---|")
    ratios = []
    for name, program in _WORK.items():
        found = release.both(_SETUP + program + _TIMED)
        (first, warm), (old_first, old_warm) = found["recjax"], found.get("release", [np.nan] * 2)
        print(f"| {name} | {first:.1f} | {old_first:.1f} | {1e3 * warm:,.4g} | {1e3 * old_warm:,.4g} |", flush=True)
        ratios.append([first / old_first, warm / old_warm])
    print()
    for kind, each in zip(("First", "Warm"), np.transpose(ratios), strict=True):
        target(f"{kind} calls over the release's, geometric mean", np.exp(np.log(each).mean()), most=_LEVEL)
        target(f"{kind} calls over the release's, at worst", each.max(), most=_LEVEL)


def many_series() -> None:
    """256 simulated series of 120 weekly counts under vmap, with errors, beside a loop of release 0.2.0's fits"""
    for name, dated in (("16 parameters", False), ("24 parameters, with a season", True)):
        found = release.both(_SETUP + _MANY, dated)
        ours, loop = found["recjax"], found.get("release", found["recjax"])["loop"] / _LOOPED
        print(
            f"- {name}: {ours['warm'] / _SERIES:.3f} s a series, after {ours['cold'] - ours['warm']:.0f} s of "
            f"compiling; {ours['converged']} converged. A warm fit takes {ours['loop'] / _LOOPED:.2f} s, and the "
            f"release's {loop:.2f} s"
        )
        for who, fits in found.items():
            gaps = np.abs(np.subtract(ours["solved"], fits["alpha"])) / fits["error"]
            print(f"- Alpha is within {gaps.max():.3f} standard errors of that of {who}'s fit, in the first {_LOOPED}")
        target(f"{name}, times the loop", loop * _SERIES / ours["warm"], least=3)
