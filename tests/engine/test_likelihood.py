import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import recjax as rj
from tests.oracle import precise, precise_derivatives

pytestmark = pytest.mark.fast_path

METHODS = ["scan", "lanes"]
ROWS = 12


def of_vector(params, events, method="auto", integral="exact"):
    return rj.log_likelihood(rj.recursive(*params), events, method=method, integral=integral)


value_and_gradient = jax.jit(jax.value_and_grad(of_vector), static_argnums=(2, 3))
hessian = jax.jit(jax.hessian(of_vector), static_argnums=(2, 3))

# Direct summation at 40 digits, with mu = 0.7, kappa = 0.35 and beta = 1.3 on [0, 3].
SMALL_CASES = [
    ([1, 2, 2.5], 0, -3.39389643694, -3.69799433875, [0.639900356, -0.839520993, -0.256856664, -0.0418843893]),
    ([1, 2, 2.5], 1, -3.4368678967, -3.75459294525, [0.882199489, -0.89715269, -0.309538837, -0.0472389609]),
    ([1, 2, 2.5], 0.4, -3.41055653498, -3.72330771708, [0.727264406, -0.858717566, -0.277292463, -0.0417931783]),
    ([1, 2, 2], 0.4, -3.71712701357, -3.95136789245, [1.0582135, -1.55033986, -0.351061087, -0.0921768095]),
    ([0, 1, 3], 0.4, -3.66180279465, -4.09116261929, [1.20479332, -1.39952206, -0.215366138, -0.119225432]),
    ([], 0.4, -2.1, -2.1, [-3, 0, 0, 0]),
]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("times", "alpha", "exact", "paper", "gradient"), SMALL_CASES)
def test_small_cases(method, times, alpha, exact, paper, gradient):
    params, events = jnp.array([0.7, 0.35, 1.3, alpha]), rj.Events.from_times(times, 0.0, 3.0)
    for series in (events, events.pad(ROWS)):
        value, slope = value_and_gradient(params, series, method)
        assert value == pytest.approx(exact, abs=1e-10)
        np.testing.assert_allclose(slope, gradient, atol=1e-8)
    assert of_vector(params, events.pad(ROWS), method, "paper") == pytest.approx(paper, abs=1e-10)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("integral", ["exact", "paper"])
def test_all_derivatives_with_history_ties_and_edges(method, integral):
    past, times, params = [-2.0, -0.3, -0.3], [0.0, 0.0, 0.4, 1.1, 1.1, 1.1, 2.0, 3.0], jnp.array([0.7, 0.9, 1.3, 0.4])
    events = rj.Events.from_times(times, 0.0, 3.0, history=past).pad(ROWS)
    value, gradient, second = precise_derivatives(params.tolist(), past + times, 0.0, 3.0, paper=integral == "paper")
    np.testing.assert_allclose(value_and_gradient(params, events, method, integral)[0], value, rtol=1e-13)
    np.testing.assert_allclose(value_and_gradient(params, events, method, integral)[1], gradient, rtol=1e-11)
    np.testing.assert_allclose(hessian(params, events, method, integral), second, rtol=1e-10)
    direction = jnp.array([1.0, -2.0, 0.5, 3.0])
    slope = jax.jvp(lambda point: of_vector(point, events, method, integral), (params,), (direction,))[1]
    assert slope == pytest.approx(gradient @ np.array(direction), rel=1e-11)


@given(
    times=st.lists(st.integers(0, 40).map(lambda tick: tick / 4), max_size=ROWS),
    logs=st.tuples(st.floats(-4, 2), st.floats(-4, 1), st.floats(-25, 6)),
    alpha=st.floats(-0.3, 2),
    method=st.sampled_from(METHODS),
)
def test_any_small_series_matches_direct_summation(times, logs, alpha, method):
    params = jnp.array([*np.exp(logs), alpha])
    found, _ = value_and_gradient(params, rj.Events.from_times(times, 0.0, 10.0).pad(ROWS), method)
    assert found == pytest.approx(float(precise(params.tolist(), times, 0.0, 10.0)), rel=1e-10, abs=1e-10)


@given(scale=st.floats(-12, 12).map(np.exp), alpha=st.floats(-0.5, 1.5))
def test_a_change_of_time_unit_shifts_the_value_by_n_log_c(scale, alpha):
    times = np.array([0.2, 0.5, 0.6, 2.0, 2.1])
    before, _ = value_and_gradient(
        jnp.array([0.7, 0.35, 1.3, alpha]), rj.Events.from_times(times, 0, 3).pad(ROWS), "scan"
    )
    params = jnp.array([0.7 / scale, 0.35 * scale**-alpha, 1.3 / scale, alpha])
    after, _ = value_and_gradient(params, rj.Events.from_times(times * scale, 0, 3 * scale).pad(ROWS), "scan")
    assert after == pytest.approx(float(before) - 5 * np.log(scale), abs=1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_vmap_over_models_and_over_series_of_unequal_length(method):
    every = [([0.5, 1.0, 2.5], [], 3.0), ([], [], 1.0), ([1.0, 1.0, 2.0, 4.0, 4.5], [-1.0], 5.0)]
    stacked = rj.Events.stack([rj.Events.from_times(times, 0.0, end, history=past) for times, past, end in every])
    params = jnp.array([[0.7, 0.35, 1.3, 0.4], [0.2, 2.0, 0.5, 1.0]])
    expected = [[float(precise(row, past + times, 0.0, end)) for times, past, end in every] for row in params.tolist()]
    each = jax.vmap(jax.vmap(of_vector, (None, 0, None)), (0, None, None))(params, stacked, method)
    np.testing.assert_allclose(each, expected, rtol=1e-13)
    assert of_vector(params[0], stacked, method) == pytest.approx(sum(expected[0]), rel=1e-13)


def test_hawkes_is_alpha_zero():
    events = rj.Events.from_times([1, 2, 2.5], 0.0, 3.0)
    for method in METHODS:
        value, slopes = jax.value_and_grad(rj.log_likelihood)(rj.hawkes(0.7, 0.35, 1.3), events, method=method)
        assert value == pytest.approx(SMALL_CASES[0][2], abs=1e-10)
        np.testing.assert_allclose(list(slopes.params.values()), SMALL_CASES[0][4][:3], atol=1e-8)


def test_unix_times_survive_float32():
    times = 1.7e9 + np.cumsum(np.random.default_rng(0).exponential(0.5, 200))
    events, model = rj.Events.from_times(times, 1.7e9, times[-1] + 1), rj.recursive(0.5, 1.5, 1.0, 0.7)
    with jax.enable_x64(False):
        single = rj.log_likelihood(model, events)
        rates = rj.intensity(model, events, times + 0.01)
    assert single.dtype == jnp.float32
    assert float(single) == pytest.approx(float(rj.log_likelihood(model, events)), rel=2e-5)
    np.testing.assert_allclose(rates, rj.intensity(model, events, times + 0.01), rtol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_traced_parameters_out_of_range_give_nan_and_overflow_minus_infinity(method):
    events = rj.Events.from_times(np.linspace(0.1, 1, ROWS), 0.0, 3.0).pad(ROWS)
    for params in ([0.7, -0.01, 1.3, 0.4], [-0.7, 0.35, 1.3, 0.0], [0.7, 0.35, 1.3, np.nan]):
        value, slopes = value_and_gradient(jnp.array(params), events, method)
        assert np.isnan(value) and np.isnan(slopes).any()
    assert value_and_gradient(jnp.array([2.0, 5.0, 1.3, -3.0]), events, method)[0] < -1e300


def test_mismatches_are_refused_by_name():
    model, events = rj.hawkes(1.0, 0.5, 1.0), rj.Events.from_times([1.0], 0.0, 2.0, locations=[5.0])
    parts = (model.background, model.productivity, model.kernel)
    short = rj.backgrounds.Covariates(1.0, [0.0, 1.5], [[0.0]], [0.0])
    for message, call in {
        "Expected Events": lambda: rj.log_likelihood(model, np.array([1.0])),
        "Expected a Model": lambda: rj.log_likelihood({"mu": 1.0}, events),
        "integral must": lambda: rj.log_likelihood(model, events, integral="rough"),
        "one number": lambda: rj.log_likelihood(rj.hawkes(np.ones(2), 0.5, 1.0), events),
        "no marks": lambda: rj.log_likelihood(rj.Model(*parts, rj.productivities.MarkScaling(1.0)), events),
        "outside the region": lambda: rj.log_likelihood(
            rj.Model(*parts, space=rj.spatial.Uniform(region=[0, 1])), events
        ),
        "covariates cover": lambda: rj.log_likelihood(rj.Model(short, *parts[1:]), events),
        "before the start": lambda: rj.intensity(model, events, [-1.0]),
    }.items():
        with pytest.raises(rj.InputError, match=message):
            call()
