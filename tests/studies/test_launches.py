"""What XLA's GPU compiler makes of our programs. `scripts/with-gpu-compiler` provides it.

The steps of studies are compiled at full width, and their loops counted on a few replicates. The slowest of 65,536
takes about half as many launches again, so that limit is below the benchmark's. Results are compared with a CPU's.
"""

import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from benchmarks import gpu, launches

pytestmark = [
    pytest.mark.skipif(not importlib.util.find_spec("jax_cuda13_plugin"), reason="needs scripts/with-gpu-compiler"),
    pytest.mark.long_running,
]


@pytest.fixture(autouse=True)
def no_cache():
    """Code for a device that is not there cannot be loaded again."""
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 1e9)


def test_loops_are_counted_as_they_run():
    def program(x, steps):
        def inner(_, x):
            return lax.scan(lambda x, _: (jnp.sin(x), None), x, length=10)[0]

        return lax.cond(steps > 5, lambda x: lax.fori_loop(0, steps, inner, x), jnp.cos, x)

    skipped, seven, nine = (launches.cost(program, *[(np.ones(99), steps)] * 2)[0] for steps in (1, 7, 9))
    assert (skipped.waits, seven.waits, nine.waits) == (1, 1 + 8, 1 + 10)
    assert skipped.launches < 5
    assert 2 * 10 <= nine.launches - seven.launches <= 2 * (2 * 10 + 4)  # a sine and a counter in each step


def test_a_step_that_fits_counts():
    cost, periods = gpu.count_fits(np.arange(2))
    assert cost.waits < periods
    assert cost.callbacks == 0


def test_a_step_that_fits():
    cost, events = gpu.fits(np.arange(32))
    assert 10 * events < cost.launches < 66_000
    assert cost.waits < 25 * events / 32  # in over 25 passes
    assert cost.gigabytes < 4


def test_a_step_of_totals():
    cost, events = gpu.totals(np.arange(32))
    assert events / 8 < cost.launches <= 2 * events
    assert cost.waits <= events / 32 + 2


@pytest.mark.parametrize(("groups", "most"), [(1, 700), (10, 15_000)])
def test_the_gradient_of_a_million_events(groups, most):
    assert most / 10 < gpu.gradient(groups).cost.launches < most
