"""An Equinox module as a part's parameters."""

import collections

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import recjax as rj


class Neural(rj.productivities.Productivity):
    net: eqx.Module = rj.parameter()

    def __call__(self, intensity):
        logs = jnp.log(intensity)
        return jnp.exp(jax.vmap(self.net)(logs.reshape(-1, 1)).reshape(logs.shape))


class Scaled(eqx.Module):
    """With a function, an integer, a float and a truth value among its leaves."""

    inner: eqx.nn.MLP
    repeats: int = 2
    factor: float = 0.5
    negated: bool = False

    def __call__(self, x):
        total = sum(self.inner(x) for _ in range(self.repeats)) * self.factor
        return -total if self.negated else total


def with_net(net, kernel=None):
    return rj.Model(rj.backgrounds.Constant(0.4), Neural(net), kernel or rj.kernels.Exponential(1.0))


@pytest.fixture(scope="module")
def events():
    return rj.simulate(jax.random.key(0), rj.recursive(0.4, 2.0, 1.0, 1.0), 60.0).window()


@pytest.mark.parametrize("kernel", [None, rj.kernels.Weibull(1.3, 1.0)], ids=["scan", "tree"])
def test_the_gradient_in_a_network_and_its_unconstrained_vector(events, kernel):
    net = Scaled(eqx.nn.MLP(1, 1, 3, 1, jax.nn.tanh, key=jax.random.key(0)))
    model = with_net(net, kernel)
    assert model.productivity(jnp.array(2.0)) == pytest.approx(float(jnp.exp(net(jnp.log(jnp.array([2.0]))))[0]))
    mapping = rj.unconstrain(model)
    at = mapping.names.index("net[inner][layers][0][bias][1]")
    step = 1e-6 * np.eye(len(mapping.names))[at]
    ahead, behind = (rj.log_likelihood(mapping.to_model(mapping.to_vector() + move), events) for move in (step, -step))
    gradient = jax.jit(jax.grad(rj.log_likelihood))(model, events).productivity.net
    assert isinstance(gradient, Scaled)
    assert gradient.inner.layers[0].bias[1] == pytest.approx(float(ahead - behind) / 2e-6, rel=1e-6)
    assert len(rj.unconstrain(model, fixed={"net": net}).names) == len(mapping.names) - 10


def test_a_network_without_a_hidden_layer_fits_the_power_law_and_is_saved_by_equinox(events, tmp_path):
    form = with_net(eqx.nn.MLP(1, 1, 1, 0, key=jax.random.key(0)))
    fit = rj.fit(events, form)
    layer = fit.model.productivity.net.layers[0]
    same = rj.recursive(fit.params["mu"], np.exp(layer.bias[0]), fit.params["beta"], -layer.weight[0, 0])
    assert fit.converged and "net[layers][0][bias][0]" in fit.summary()
    assert fit.log_likelihood == pytest.approx(float(rj.log_likelihood(same, events)))
    assert np.abs(jax.tree.leaves(jax.grad(rj.log_likelihood)(same, events))).max() < 1e-2
    with pytest.raises(rj.InputError, match="tree_serialise_leaves"):
        fit.save(tmp_path / "fit.json")
    assert not list(tmp_path.iterdir())
    eqx.tree_serialise_leaves(tmp_path / "model.eqx", fit.model)
    loaded = eqx.tree_deserialise_leaves(tmp_path / "model.eqx", form)
    jax.tree.map(np.testing.assert_array_equal, loaded, fit.model)


def test_an_array_of_integers_is_refused():
    with pytest.raises(rj.InputError, match="cannot be fitted"):
        Neural(Scaled(eqx.nn.MLP(1, 1, 1, 0, key=jax.random.key(0)), repeats=jnp.arange(2)))


def test_a_named_tuple_keeps_its_fields_and_a_module_without_arrays_is_refused():
    line = collections.namedtuple("Line", "slope level")(jnp.array(0.5), jnp.array(0.1))
    assert Neural(line).net.slope == 0.5
    with pytest.raises(rj.InputError, match="holds no array"):
        Neural(eqx.nn.Dropout(0.5))
