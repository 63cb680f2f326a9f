import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import recjax as rj
from recjax import backgrounds, kernels, productivities, spatial
from tests.model.cases import CASES

MIXED = rj.Model(
    backgrounds.Seasonal(0.3, 7.0, [1.0, 0.0], [0.0, 0.0]),
    productivities.PowerLaw(1.0, 0.5),
    kernels.Mixture([1.0, 2.0], [0.3]),
)


@pytest.mark.parametrize("name", ["mu", "kappa", "beta", "alpha"])
@pytest.mark.parametrize("value", [np.nan, np.inf, -1.0, "fast"])
def test_a_bad_parameter_is_named(name, value):
    if (name, value) == ("alpha", -1.0):
        assert rj.recursive(1.0, 1.0, 1.0, value).params["alpha"] == -1
        return
    with pytest.raises(rj.InputError, match=f"^{name} must"):
        rj.recursive(**{"mu": 1.0, "kappa": 1.0, "beta": 1.0, "alpha": 1.0, name: value})


def test_parts_that_do_not_fit_together_are_refused():
    class Unnormalised(kernels.Kernel):
        def density(self, lag):
            return jnp.exp(-2 * lag)

    class Clashing(productivities.Productivity):
        beta: float = rj.parameter(0)

    for message, call in {
        "integrates to 0.5": Unnormalised,
        "parameter named beta": lambda: rj.Model(MIXED.background, Clashing(1.0), MIXED.kernel),
        "kernel must be": lambda: rj.Model(MIXED.background, MIXED.productivity, 1.0),
        "p must be finite and above 1": lambda: kernels.Omori(1.0, 1.0),
        "stages": lambda: kernels.Erlang(1.0, 2.5),
        "one number fewer": lambda: kernels.Mixture([1.0, 2.0], [0.5, 0.5]),
        "knots": lambda: productivities.Piecewise([1.0, 1.0], (2.0, 1.0)),
        "q must": lambda: spatial.PowerLaw(1.0, 0.9, region=[[0, 1], [0, 1]]),
        "region must": lambda: spatial.Uniform(region=[1, 0]),
        "background grid": lambda: spatial.Uniform(region=[0, 1], background=[1.0, 0.0]),
        "no parameter gamma": lambda: MIXED.with_params(gamma=1.0),
        "Cannot fix gamma": lambda: rj.unconstrain(MIXED, {"gamma": 1.0}),
        "holds alpha at 0": lambda: rj.unconstrain(rj.hawkes(1.0, 0.5, 1.0), {"alpha": 1.0}),
    }.items():
        with pytest.raises(rj.InputError, match=message):
            call()


@pytest.mark.parametrize("name", CASES)
def test_the_mean_delay(name):
    model, oracle = CASES[name]
    edges = [0, 0.1, 1, 3, 50, np.inf]
    pieces = [integrate.quad(lambda lag: lag * oracle.delay.pdf(lag), *edges[k : k + 2])[0] for k in range(5)]
    assert jax.jit(lambda kernel: kernel.mean())(model.kernel) == pytest.approx(sum(pieces), rel=1e-7)


def test_the_seasonal_integral_at_its_largest_stated_amplitude():
    background = backgrounds.Seasonal(1.0, 1.0, [7.9, 0.0], [0.0, 7.9])
    rate = lambda t: np.exp(7.9 * (np.cos(2 * np.pi * t) + np.sin(4 * np.pi * t)))  # noqa: E731
    expected = integrate.quad(rate, 0.3, 2.1, limit=200, epsrel=1e-13)[0]
    assert background.integral(0.3, 1.8) == pytest.approx(expected, rel=1e-12)


def test_names_of_the_vector_and_fixing_one_element():
    mapping = rj.unconstrain(MIXED, {"cos[1]": 0.25, "sin": [0.5, 0.5], "kappa": 2})
    assert mapping.names == ("mu", "beta[0]", "beta[1]", "alpha", "cos[0]", "share[0]")
    params = mapping.to_model(jnp.zeros(6)).params
    assert (params["cos"].tolist(), params["sin"].tolist(), params["kappa"]) == ([0, 0.25], [0.5, 0.5], 2)


@jax.jit
def round_trip(x):
    mapping = rj.unconstrain(MIXED)
    jacobian = jax.jacfwd(lambda x: jnp.hstack(list(mapping.to_model(x).params.values())))(x)
    return mapping.to_vector(mapping.to_model(x)), mapping.log_jacobian(x), jnp.linalg.slogdet(jacobian)[1]


@given(st.lists(st.floats(-8, 8), min_size=10, max_size=10))
def test_the_vector_round_trips_and_its_log_jacobian_is_autodiffs(values):
    back, stated, automatic = round_trip(jnp.array(values))
    np.testing.assert_allclose(back, values, atol=1e-11)
    np.testing.assert_allclose(stated, automatic, atol=1e-10)


def test_fields_of_the_wrong_kind_are_named():
    with pytest.raises(rj.InputError, match="kappa must be"):
        rj.recursive(1.0, None, 1.0)
    listed = rj.Model(rj.backgrounds.Constant(1.0), rj.productivities.Constant(0.5), rj.kernels.Erlang([1.0, 2.0]))
    with pytest.raises(rj.InputError, match="beta must be one number"):
        rj.log_likelihood(listed, rj.Events.from_times([1.0], 0.0, 2.0))


def test_ragged_static_lists_become_tuples():
    class Layered(rj.productivities.Constant):
        shapes: tuple = rj.static(())

    assert Layered(0.5, [[1, 2], [3]]).shapes == ((1, 2), (3,))


def test_names_that_would_be_misreported_are_refused():
    class Shaped(rj.kernels.Exponential):
        alpha: float = rj.parameter(0)

    with pytest.raises(rj.InputError, match="named alpha"):
        rj.Model(rj.backgrounds.Constant(1.0), rj.productivities.Constant(0.5), Shaped(1.0, 2.0))
    with pytest.raises(rj.InputError, match="hide a method"):

        class Hiding(rj.kernels.Kernel):
            mean: float = rj.parameter(0)
