"""What can be checked for a GPU without one: that the code lowers for CUDA, and that float32 is accurate."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import recjax as rj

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
