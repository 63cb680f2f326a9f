"""What can be checked for a GPU without one: that its code lowers for CUDA and is right, and in float32 too."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import recjax as rj
from benchmarks.timing import race
from recjax.core import devices, randomness
from recjax.engine.recursion import scan

KEY = jax.random.key(0)
MODEL = rj.recursive(0.4, 2.0, 1.0)
SPACE = rj.Model(
    MODEL.background, MODEL.productivity, MODEL.kernel, space=rj.spatial.Gaussian(0.1, region=[[0, 1], [0, 1]])
)


def host_calls(function, *arguments):
    """Whatever would leave the GPU. `jax.export` refuses callbacks itself; the text is searched as well."""
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves))))
    exported = jax.export.export(flat, platforms=["cuda"])(*leaves)
    assert exported.platforms == ("cuda",)
    return re.findall(r"custom_call @\w*(?:callback|lapack)\w*|stablehlo\.(?:send|recv)", exported.mlir_module())


def test_a_host_callback_is_refused():
    assert host_calls(jnp.sin, jnp.ones(3)) == []
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|backend cpu is different"):
        host_calls(lambda x: jax.pure_callback(np.sin, x, x), jnp.ones(3))


@pytest.fixture(scope="module", params=["long series", "space-time"])
def case(request):
    random = np.random.default_rng(0)
    if request.param == "long series":
        return MODEL, rj.Events.from_times(random.uniform(0, 4e4, 100_000), 0.0, 4e4)
    return SPACE, rj.Events.from_times(random.uniform(0, 200, 500), 0.0, 200.0, locations=random.random((500, 2)))


@pytest.mark.parametrize(
    "function",
    [
        rj.log_likelihood,
        jax.grad(rj.log_likelihood),
        lambda model, events: rj.solve(events, model),
        lambda model, events: jax.vmap(lambda key: rj.simulate(key, model, events.end))(jax.random.split(KEY)),
        lambda model, events: rj.simulate_totals(KEY, model, [10.0], 4),
        lambda model, events: rj.simulate_totals(KEY, model, [10.0], 70_000),
    ],
    ids=["likelihood", "gradient", "fit", "simulate", "totals", "totals in relays"],
)
def test_it_lowers_for_cuda_with_no_host_callback(case, function):
    assert host_calls(function, *case) == []


def test_float32_follows_the_same_path_as_float64():
    """Rounding moves times by about 1e-7 T, so in a rare replicate one event crosses the horizon."""
    end = 1e4
    settings = {"model": MODEL, "horizons": [end]}
    exact = rj.study(KEY, rj.studies.totals, 64, settings)["n_events"]
    with jax.enable_x64(False):
        rounded = rj.study(KEY, rj.studies.totals, 64, settings)["n_events"]
    assert rounded.dtype == np.float32
    assert np.abs(rounded - exact).mean() < 1e-3 * np.sqrt(8.94 * end)  # a thousandth of a standard deviation


def test_float32_keeps_time_and_counts_past_its_own_resolution():
    """Past T = 2^22 a float32 time cannot resolve the mean gap, and past 2^24 events a float32 count cannot add 1."""
    end = 7.1e6
    with jax.enable_x64(False):
        total = float(rj.simulate_totals(KEY, MODEL, [end], 1)[0, 0])
    assert total > 2**24
    assert abs(total - 2.4 * end) < 4 * np.sqrt(8.94 * end)  # the variance limit of this model


def sequences():
    random = np.random.default_rng(0)
    return rj.Events.stack([rj.Events.from_times(random.uniform(0, 99, 40 * n), 0.0, 99.0) for n in range(20)])


def tied(count, **columns):
    random = np.random.default_rng(0)
    columns = {name: random.integers(3, size=count) for name in columns}
    return rj.Events.from_times(random.uniform(0, count / 3, count).round(1), 0.0, count / 3, **columns).window(5.0)


@pytest.mark.fast_path
@pytest.mark.parametrize(
    ("model", "events"),
    [
        (rj.hawkes(0.4, 0.9, 0.002), lambda: tied(9001)),
        (rj.hawkes(0.4, 0.5, 1.0), lambda: tied(129)),
        (rj.hawkes(0.4, 0.5, 1.0), sequences),
        (rj.coupled([0.3, 0.2, 0.1], 0.2 * np.eye(3) + 0.1, 1.0), lambda: tied(17_001, group=True)),
    ],
    ids=["long memory", "one lane", "packed", "groups"],
)
def test_the_loops_for_a_gpu_match_the_plain_scan(model, events):
    def plain(model, events):
        def one(series):
            path, rows = scan.run(model, series), scan.rows_of(model, scan.Columns.of(series))
            owed = scan.still_owed(model, path.last, series.layout.tail, True)
            mass = jnp.sum(model.params["mu"]) * series.layout.duration
            return jnp.sum(rows.counted * jnp.log(path.seen.intensity)) - path.seen.spent.sum() - owed - mass

        return jax.vmap(one)(events).sum() if np.ndim(events.count) else one(events)

    expected = jax.jit(jax.value_and_grad(plain))(model, events := events())
    with devices.AS_FOR_GPU(True):
        method = "auto" if model.coupling else "lanes"
        found = jax.jit(jax.value_and_grad(lambda *pair: rj.log_likelihood(*pair, method=method)))(model, events)
    jax.tree.map(lambda left, right: np.testing.assert_allclose(left, right, rtol=1e-8), found, expected)


@pytest.mark.parametrize(("x64", "huge"), [(True, 1e15), (False, 4e6)])
def test_the_samplers_have_the_right_laws(x64, huge):
    """Up to the largest rate that a simulation asks for, or in float32 to where it still holds every count."""
    shapes = np.array([0.2, 0.7, 1.0, 4.0, 200.0, 1e9])
    rates = np.array([0.01, 3.0, 9.99, 10.0, 37.5, 1500.0, 99_999.0])
    with jax.enable_x64(x64):
        gammas = np.float64(jax.jit(randomness.gamma)(KEY, np.tile(shapes, (20_000, 1))))
        counts = np.float64(jax.jit(randomness.poisson)(KEY, np.tile([*rates, huge, 0.0], (20_000, 1))))
    few = counts[:, :-2]
    within = np.random.default_rng(0).random(few.shape) * stats.poisson.pmf(few, rates)
    normal = stats.norm.cdf(counts[:, -2:-1], huge, np.sqrt(huge))
    levels = np.hstack([stats.gamma.cdf(gammas, shapes), stats.poisson.cdf(few - 1, rates) + within, normal])
    assert stats.kstest(levels, "uniform").pvalue.min() > 0.001
    assert not counts[:, -1].any()


def test_the_benchmark_stops_at_a_result_that_is_not_the_cpus():
    with devices.AS_FOR_GPU(True):
        assert race({"same": lambda: {"sum": jnp.arange(3.0).sum()}}, 1, 1, "")["same"].result == {"sum": 3}
        with pytest.raises(AssertionError, match="wrong differs from the CPU's"):
            race({"wrong": lambda: 1.0 + 1e-4 * (not devices.is_cpu())}, 1, 1, "")
