import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from recjax.core import randomness, solve_increasing
from recjax.core.elementary import STAND_INS, fast_exp, fast_log
from recjax.fitting import linalg

pytestmark = pytest.mark.fast_path


def ulps(found, exact):
    return np.max(np.abs(np.asarray(found, np.longdouble) - exact) / np.spacing(np.abs(exact).astype(float)))


def test_exp_and_log_are_as_accurate_as_they_say():
    random = np.random.default_rng(0)
    powers = np.concatenate([random.uniform(-700, 700, 10**5), random.uniform(-1, 1, 10**5), [0.0, 1e-300]])
    assert ulps(jax.jit(fast_exp)(powers), np.exp(powers.astype(np.longdouble))) <= 3
    values = np.concatenate([np.exp(powers), 1 + random.uniform(-1e-9, 1e-9, 100)])
    assert ulps(jax.jit(fast_log)(values), np.log(values.astype(np.longdouble))) <= 4


def test_second_derivatives_inside_a_scan():
    def total(x):
        return jax.lax.scan(lambda carry, k: (carry + fast_log(k * x) ** 2 + fast_exp(k * x), None), 0.0, jnp.ones(2))[
            0
        ]

    assert jax.hessian(total)(3.0) == pytest.approx(4 * (1 - np.log(3)) / 9 + 2 * np.exp(3), rel=1e-11)


def test_threefry_is_jaxs_own():
    key, counter = np.random.default_rng(0).integers(2**32, size=(2, 2), dtype=np.uint32)
    found = randomness.threefry(tuple(jnp.array(key)), tuple(jnp.array(counter)))
    np.testing.assert_array_equal(found, threefry_2x32(jnp.array(key), jnp.array(counter)))


@pytest.mark.parametrize("x64", [True, False])
def test_streams_are_independent_exponentials(x64):
    with jax.enable_x64(x64):
        key = tuple(jnp.array([7, 8], jnp.uint32))
        first, second = (np.asarray(randomness.exponential(key, jnp.arange(10**5), stream)) for stream in (0, 1))
    assert first.min() > 0 and stats.kstest(first, "expon").pvalue > 1e-3
    assert abs(np.corrcoef(first, second)[0, 1]) < 4 / np.sqrt(10**5)


@pytest.mark.parametrize("name", STAND_INS)
def test_a_stand_in_agrees_with_numpy_also_at_the_edges(name):
    random = np.random.default_rng(0)
    sizes = np.concatenate([np.geomspace(1e-300, 1e300, 601), random.uniform(0, 40, 2000), np.geomspace(1e-4, 1, 400)])
    x = np.concatenate([[0, 1, -1, np.inf, -np.inf, np.nan], sizes, -sizes])
    x = x[~(np.abs(x) > 1e6)] if name in ("cos", "sin") else x
    arguments = (x, random.choice([0, 1, 2, -3, 0.5, -1.7], len(x))) if name == "pow" else (x,)
    with np.errstate(all="ignore"):
        wanted = getattr(np, name.replace("pow", "power"))(*arguments)
    usable = (x != -np.inf) | (name != "pow")
    found, atol = jax.jit(STAND_INS[name])(*arguments), 1e-15 if name in ("cos", "sin") else 1e-307
    np.testing.assert_allclose(found[usable], wanted[usable], rtol=3e-13, atol=atol)


@pytest.mark.on_cpu
def test_a_batch_of_factorisations_makes_no_batched_call_to_lapack():
    """Two of those at once can hang a machine with two cores."""
    matrices = np.random.default_rng(0).normal(size=(7, 5, 5))
    function = jax.jit(jax.vmap(lambda one: linalg.solve(one, linalg.eigh(one + one.T)[0])))
    calls = [line for line in function.lower(matrices).as_text().splitlines() if "lapack" in line]
    assert calls and not any("7x5" in line for line in calls)
    expected = [np.linalg.solve(one, np.linalg.eigvalsh(one + one.T)) for one in matrices]
    np.testing.assert_allclose(function(matrices), expected, rtol=1e-9)


def test_a_root_is_found_although_rounding_makes_its_function_a_staircase():
    def root(target):
        return solve_increasing(lambda x: jnp.round(1e12 * jnp.expm1(x)) / 1e12, target, target, jnp.exp)

    targets = np.random.default_rng(0).uniform(0.01, 1, 20_000)
    np.testing.assert_allclose(jax.jit(jax.vmap(root))(targets), np.log1p(targets), rtol=0, atol=2e-12)
