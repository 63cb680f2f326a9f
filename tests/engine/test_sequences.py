"""Many series of very different lengths, against each series alone."""

import jax
import numpy as np
import pytest

import recjax as rj
from recjax.data import Sequences, one_data_set

B, H, K = rj.backgrounds, rj.productivities, rj.kernels
PLAIN = rj.recursive(0.4, 0.8, 1.3, 0.4)
MARKED = rj.Model(B.Seasonal(0.4, 7.0, [0.4], [-0.2]), H.PowerLaw(0.6, 0.3), K.Erlang(2.0), H.MarkScaling(0.5))
MODELS = {
    "plain": PLAIN,
    "season and marks": MARKED,
    "long memory": PLAIN.with_params(beta=1e-3, alpha=0.9),
    "no state": PLAIN._replace(kernel=K.Weibull(1.3, 2.0)),
    "groups": rj.coupled([0.3, 0.2], [[0.4, 0.1], [0.2, 0.5]], 1.0, 0.3),
}


@pytest.fixture(scope="module")
def ragged():
    """With ties, empty series, their own windows, and for a third a history that reaches the start."""
    random, series = np.random.default_rng(0), []

    def made(times, start, end, **more):
        extras = {"marks": random.exponential(size=len(times)), "group": random.choice(["a", "b"], len(times))}
        return rj.Events.from_times(times, start, end, groups=["a", "b"], **extras, **more)

    for index, count in enumerate([900, 0, 1, 230, *random.integers(0, 12, 40), 0]):
        start, span = float(index % 5), 1.0 + count / 2
        history = None if index % 3 else made(start - np.arange(index % 4), start - 9, start)
        times = start + np.ceil(20 * span * random.random(count)) / 20
        series.append(made(times, start, start + span, history=history))
    return series


def alone(function, model, series):
    compiled = jax.jit(function)
    each = [compiled(model, one) for one in rj.Events.stack(series).unstack()]
    return jax.tree.map(lambda *leaves: sum(leaves), *each)


@pytest.mark.fast_path
@pytest.mark.parametrize("name", MODELS)
def test_value_and_gradient_of_a_list_of_sequences_and_of_a_traced_stack(ragged, name):
    model, both = MODELS[name], jax.value_and_grad(rj.log_likelihood)
    expected = alone(both, model, ragged)
    assert isinstance(one_data_set(ragged), Sequences)
    found = [jax.jit(both)(model, Sequences.of(ragged))]
    found += [jax.jit(both)(model, rj.Events.stack(ragged)), both(model, ragged)] if name == "plain" else []
    for one in found:
        jax.tree.map(lambda *pair: np.testing.assert_allclose(*pair, rtol=1e-8, atol=1e-9), one, expected)


def test_a_stack_may_be_resampled_and_differentiated_in_its_events(ragged):
    chosen = np.random.default_rng(1).choice(4, len(ragged))
    stack = jax.tree.map(lambda leaf: leaf[chosen], rj.Events.stack(ragged))
    expected = alone(rj.log_likelihood, PLAIN, [ragged[at] for at in chosen])
    assert jax.jit(rj.log_likelihood)(PLAIN, stack) == pytest.approx(float(expected), rel=1e-10)
    gradient = jax.grad(rj.log_likelihood, 1, allow_int=True)(PLAIN, Sequences.of(ragged))
    assert gradient.end[3] == pytest.approx(-float(rj.intensity(PLAIN, ragged[3], ragged[3].end + 1e-12)))
    assert np.isnan(jax.jit(rj.log_likelihood)(PLAIN._replace(kernel=PLAIN.kernel._replace(beta=-1.0)), stack))


def test_sequences_hold_what_a_stack_holds(ragged):
    stack = rj.Events.stack(ragged)
    for sequences in (Sequences.of(ragged), Sequences.of(stack)):
        assert (len(sequences), sequences.total, len(sequences.times)) == (len(ragged), stack.total, stack.total)
        for name in ("times", "count", "start", "end"):
            np.testing.assert_array_equal(getattr(sequences.stack(), name), getattr(stack, name))
        np.testing.assert_array_equal(sequences[3].history.to_numpy(), ragged[3].history.to_numpy())
        np.testing.assert_allclose(rj.intensity(PLAIN, sequences), rj.intensity(PLAIN, stack))
    assert sum(one.times.size for one in sequences.stacks()) < 4 * stack.total


def test_the_fit_is_the_maximum_of_the_sum_with_its_hessian(ragged):
    fit = rj.fit([one._replace(groups=None, group=None, history=None) for one in ragged], fixed={"alpha": 0.3})
    mapping, data = rj.unconstrain(fit.model, {"alpha": 0.3}), fit.data

    def total(x):
        return rj.log_likelihood(mapping.to_model(x), data, method="scan")

    x = mapping.to_vector()
    np.testing.assert_allclose(jax.grad(total)(x), 0, atol=1e-3)
    errors = np.exp(x) * np.sqrt(np.diag(np.linalg.inv(-jax.hessian(total)(x))))
    np.testing.assert_allclose([fit.stderr[name] for name in fit.free], errors, rtol=1e-5)
    assert data.times.shape == (len(ragged), 900) and fit.integral_ratio == pytest.approx(1, abs=1e-4)
