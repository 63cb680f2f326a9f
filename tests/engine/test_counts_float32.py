"""Counts under JAX's default precision, against the same calls in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import recjax as rj
from recjax.core.widening import widened
from tests.renewal.cases import grouped, late, weeks
from tests.renewal.test_streams import both, single

KEY = jax.random.key(0)
PLAIN = rj.recursive(10.0, 0.5, 1.0, 0.0)
NOISY = PLAIN._replace(
    transmission=rj.Transmission(drift=0.1, persistence=20.0, lags=8), reporting=rj.Reporting(error=0.1, stray=0.01)
)
CASES = {
    "filter": lambda draw: (PLAIN, rj.Counts.from_bins(np.arange(13), draw(12))),
    "groups": lambda draw: (
        grouped(rj.Reporting(error=0.1), common_drift=0.1, common_persistence=30.0),
        weeks(draw((12, 3)), groups=list("abc")),
    ),
    "streams": lambda draw: (single(), both(draw(12), draw(12) // 5)),
    "late": lambda draw: (NOISY, late(draw(12), [0.5, 0.3, 0.2])),
}


def in_both(function, *arguments):
    """The results in float32 and then in float64, on the host."""
    with jax.enable_x64(False):
        narrow = jax.device_get(function(*arguments))
    assert {leaf.dtype for leaf in jax.tree.leaves(narrow)} == {np.dtype(np.float32)}
    return narrow, jax.device_get(function(*arguments))


def assert_close(narrow, wide, rtol=1e-5):
    """Rounding the parameters moves a derivative in proportion to the largest one."""
    narrow, wide = (np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]) for tree in (narrow, wide))
    assert np.isfinite(wide).all()
    np.testing.assert_allclose(narrow, wide, rtol=0, atol=rtol * abs(wide).max())


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_and_its_slope_under_jit(name):
    """The slope in the log of a factor on mu and beta, against central differences in float64."""
    random = np.random.default_rng(0)

    def score(shift, model, counts):
        changed = {name: model.params[name] * jnp.exp(shift) for name in ("mu", "beta")}
        return rj.log_likelihood(model.with_params(**changed), counts)

    with_slope = jax.jit(jax.value_and_grad(score))
    for mean in (0.5, 20.0, 3e3, 2e6):
        pair = jax.device_get(CASES[name](lambda shape, mean=mean: random.poisson(mean, shape)))
        with jax.enable_x64(False):
            value, slope = with_slope(0.0, *pair)
        below, at, above = (float(jax.jit(score)(shift, *pair)) for shift in (-1e-3, 0.0, 1e-3))
        assert value.dtype == slope.dtype == np.float32
        assert value == pytest.approx(at, rel=1e-5)
        assert slope == pytest.approx((above - below) / 2e-3, rel=1e-4, abs=1e-5 * abs(at))


def test_a_likelihood_in_float32_is_right_and_spoils_no_later_fit():
    counts = rj.Counts.from_bins(np.arange(31), np.random.default_rng(0).poisson(20, 30))
    with jax.enable_x64(False):
        assert rj.log_likelihood(PLAIN, counts) == pytest.approx(-89.2074, abs=1e-4)
        with pytest.warns(rj.RecjaxWarning):
            fit = rj.fit(counts, rj.hawkes(10.0, 0.5, 1.0), overdispersion=False, fixed={"beta": 1.0})
        closed = jax.jit(lambda: rj.log_likelihood(fit.model, counts))()
        assert closed == pytest.approx(fit.log_likelihood, rel=1e-6)
        assert rj.check_counts(fit).log_scores.sum() == pytest.approx(fit.log_likelihood, rel=1e-9)


def test_widened_code_can_be_batched_and_differentiated_twice():
    """In float32 this cube would be lost beside the offset."""
    offset = np.array([1e9])
    cube = widened(lambda x: jnp.sum((x**3 + offset) - offset))
    with jax.enable_x64(False):
        x = np.array([0.5, 2.0, -3.0])
        for function, expected in [(cube, x**3), (jax.grad(cube), 3 * x**2), (jax.hessian(cube), 6 * x)]:
            np.testing.assert_allclose(jax.jit(jax.vmap(function))(x), expected, rtol=1e-6)


def test_edges_that_jit_rounds_keep_their_periods_or_give_nan():
    """Hours in Unix time, which float32 rounds to 128 seconds."""
    values = np.random.default_rng(0).poisson(20, 200)
    model = rj.hawkes(10 / 3600, 0.5, 1 / 3600)
    edges = 1.7e9 + 3600 * np.arange(201)
    assert_close(*in_both(jax.jit(rj.log_likelihood), model, rj.Counts.from_bins(edges, values)))
    uneven = rj.Counts.from_bins(edges + 1000 * (np.arange(201) % 2), values)
    assert np.isnan(in_both(jax.jit(rj.log_likelihood), model, uneven)[0])
    assert_close(*in_both(rj.log_likelihood, model, uneven))


@pytest.mark.parametrize("method", ["filter", "renewal"])
def test_the_posterior(method):
    counts = rj.Counts.from_bins(np.arange(13), np.random.default_rng(0).poisson(3e4, 12))

    def density():
        found = rj.posterior(counts, PLAIN, method=method, overdispersion=method == "filter")
        start = np.float32(found.start).astype(float)
        return jax.jit(found.log_density)(start), found.to_model(start).params["mu"]

    narrow, wide = in_both(density)
    jax.tree.map(assert_close, narrow, wide)
    with jax.enable_x64(False), pytest.raises(rj.InputError, match="need float64"):
        jax.jit(lambda counts: rj.posterior(counts, PLAIN).start)(counts)


def test_a_key_gives_the_same_counts_in_either_precision():
    simulate = jax.vmap(lambda key, like: rj.simulate_counts(key, NOISY, like).values, (0, None))
    for mean in (2, 2e6):
        narrow, wide = in_both(simulate, jax.random.split(KEY, 4), late(np.full(12, mean), [0.5, 0.3, 0.2]))
        np.testing.assert_array_equal(narrow, wide)
