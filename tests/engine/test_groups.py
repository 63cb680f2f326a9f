import jax
import numpy as np
import pytest

import recjax as rj
from recjax.engine.recursion import chunks, scan
from tests.groups import MODELS, THREE, brute_force

pytestmark = pytest.mark.fast_path


@pytest.mark.parametrize(
    ("times", "group", "alpha", "expected"),
    [
        ([1, 1.5, 2, 2.5], [0, 1, 1, 0], 0.0, -6.27515858722),
        ([1, 1.5, 2, 2.5], [0, 1, 1, 0], 0.4, -6.30854375062),
        ([1, 2, 2, 2.5], [0, 1, 0, 1], 1.0, -6.34509385602),
    ],
)
def test_reference_values(times, group, alpha, expected):
    model = rj.coupled([0.7, 0.2], [[0.35, 0.5], [0.1, 0.6]], [1.3, 0.8], alpha)
    assert rj.log_likelihood(model, rj.Events.from_times(times, end=3.0, group=group)) == pytest.approx(expected, 1e-11)


@pytest.mark.parametrize("name", MODELS)
def test_everything_against_brute_force_with_ties_and_history(name):
    model, random = MODELS[name], np.random.default_rng(0)
    times = np.sort(np.round(random.uniform(0, 14, 70), 1))
    group, extras = random.integers(3, size=70), {"marks": 3 + random.random(70)} if model.marks else {}
    extras |= {"locations": random.uniform(0, 2, (70, 1))} if model.space else {}
    events = rj.Events.from_times(times, 0.0, 14.0, group=group, **extras).window(2.0)
    expected, shares = brute_force(model, times, group, 2.0, 14.0, **extras)
    mapping = rj.unconstrain(model.with_params(kappa=model.params["kappa"] + 1e-30))
    function = jax.jit(jax.value_and_grad(lambda x: rj.log_likelihood(mapping.to_model(x), events)))
    x = mapping.to_vector()
    value, gradient = function(x)
    assert value == pytest.approx(expected, rel=1e-9)
    differences = [(function(x + step)[0] - function(x - step)[0]) / 2e-5 for step in 1e-5 * np.eye(len(x))]
    np.testing.assert_allclose(gradient, differences, rtol=1e-6, atol=1e-6)
    in_parts = np.log(rj.intensity(model, events)).sum() - rj.compensator(model, events, 14.0).sum()
    assert in_parts == pytest.approx(expected, rel=1e-9)
    at = 5.03 + np.array([-1e-5, 0, 1e-5])
    totals = rj.compensator(model, events, at)
    np.testing.assert_allclose((totals[2] - totals[0]) / 2e-5, rj.intensity(model, events, at)[1], rtol=1e-5)
    found, counted = rj.decluster(model, events), times >= 2
    np.testing.assert_allclose(found.sparse(1e-12).toarray(), shares[counted][:, counted], atol=1e-9)
    np.testing.assert_allclose(found.history, shares[counted][:, ~counted].sum(axis=1), atol=1e-9)


@pytest.mark.parametrize("kernel", [rj.kernels.Exponential(1.5), rj.kernels.Weibull(1.5, 0.7)])
def test_one_group_is_one_series(kernel):
    background, key = rj.backgrounds.Constant(0.4), jax.random.key(1)
    plain = rj.Model(background, rj.productivities.PowerLaw(1.5, 0.6), kernel)
    one = rj.Model(background, rj.productivities.PowerLaw(1.0, 0.6), kernel, coupling=rj.couplings.Matrix([[1.5]]))
    events = rj.simulate(key, one, 50.0)
    np.testing.assert_allclose(events.to_numpy(), rj.simulate(key, plain, 50.0).to_numpy(), rtol=1e-12)
    assert rj.log_likelihood(one, events) == pytest.approx(float(rj.log_likelihood(plain, events)), rel=1e-12)


@pytest.mark.parametrize("beta", [[1.0, 0.5, 2.0], [1.0, 1e-3, 2.0]], ids=["joined", "long memory"])
def test_chunks_match_the_plain_scan(beta):
    random, model = np.random.default_rng(0), THREE.with_params(beta=beta, alpha=0.7)
    times = np.round(random.uniform(0, 4000, 17_000), 1)
    events = rj.Events.from_times(times, 0.0, 4000.0, group=random.integers(3, size=len(times))).window(3.0).pad(21_000)

    def plain(model):
        path = scan.run(model, events)
        return (
            jax.numpy.sum(scan.rows_of(model, scan.Columns.of(events)).counted * jax.numpy.log(path.seen.intensity))
            - path.seen.spent.sum()
        )

    found, expected = (
        jax.jit(jax.value_and_grad(f))(model)
        for f in (lambda m: chunks.total(m, events, scan.initial_state(m, events))[0], plain)
    )
    jax.tree.map(lambda left, right: np.testing.assert_allclose(left, right, rtol=1e-9), found, expected)


def test_hessian_vmap_and_lowering_for_cuda():
    events = rj.Events.stack([rj.simulate(jax.random.key(seed), THREE, 20.0) for seed in (0, 1)])

    def function(beta):
        return rj.log_likelihood(THREE.with_params(beta=beta), events)

    beta = np.array([1.0, 0.5, 2.0])
    ahead, behind = (jax.jit(jax.vmap(jax.grad(function)))(beta + step * np.eye(3)) for step in (1e-5, -1e-5))
    np.testing.assert_allclose(jax.hessian(function)(beta), (ahead - behind) / 2e-5, rtol=1e-6, atol=1e-6)
    assert "callback" not in jax.jit(jax.grad(function)).trace(beta).lower(lowering_platforms=("cuda",)).as_text()


def test_mismatches_are_named():
    two = rj.Events.from_times([1.0, 2.0], end=3.0, group=["a", "b"])
    for call, words in [
        (lambda: rj.log_likelihood(THREE, two), "3 groups and the data have 2"),
        (lambda: rj.log_likelihood(THREE, rj.Events.from_times([1.0], end=3.0)), "have none"),
        (lambda: rj.log_likelihood(rj.coupled([1.0] * 3, np.eye(2), 1.0), two), "each of the 2 groups"),
        (lambda: rj.Events.from_times([1.0], end=3.0, group=["c"], groups=["a", "b"]), "'c' is not among"),
        (lambda: rj.Events.from_times([1.0], end=3.0, group=[None]), "no group"),
        (lambda: rj.coupled(1.0, [[0.5, -0.1], [0, 0]], 1.0), "at least 0"),
        (lambda: rj.coupled(1.0, [0.5, 0.1], 1.0), "square"),
    ]:
        with pytest.raises(rj.InputError, match=words):
            call()


def test_history_and_stacks_follow_the_names_of_groups():
    past = rj.Events.from_times([0.5], end=1.0, group=["b"])
    events = rj.Events.from_times([2.0], 1.0, 3.0, group=["a"], groups=["a", "b"], history=past)
    assert events.history.group.tolist() == [1]
    stacked = rj.Events.stack([rj.Events.from_times([1.0], end=3.0, group=[name]) for name in "ba"])
    assert (stacked.groups, stacked.group.tolist()) == (("b", "a"), [[0], [1]])
    counts = rj.Counts.from_events(events, [1.0, 2.5, 3.0])
    assert (counts.groups, counts.values.tolist()) == (("a", "b"), [[1, 0], [0, 0]])
    assert counts.spread().group.tolist() == [0]


def test_the_expected_cases_store_no_table_of_events_by_groups():
    model, count = rj.coupled(np.ones(50), np.full((50, 50), 0.01), 1.0), 5000
    events = rj.Events.from_times(np.arange(count) / 50, 0.0, 100.0, group=np.arange(count) % 50)
    compiled = jax.jit(scan.expected_cases).lower(model, events).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * count * 50 / 4
    path = scan.run(model, events)
    spent = path.seen.spent.sum() + scan.still_owed(model, path.last, events.layout.tail, True)
    np.testing.assert_allclose(compiled(model, events), (spent, np.sum(1 / path.seen.intensity)), rtol=1e-12)
