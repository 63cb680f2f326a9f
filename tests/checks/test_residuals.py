import jax
import numpy as np
import pytest
from scipy import stats

import recjax as rj
from recjax.checks import residuals
from recjax.model import parts_of

TRUTH = rj.recursive(0.4, 2.0, 1.0, 1.0)
RUNS = 400


@pytest.fixture(scope="module")
def runs():
    keys = jax.random.split(jax.random.key(0), RUNS)
    return jax.vmap(lambda key: rj.simulate(key, TRUTH, 200.0))(keys).unstack()


def rejections(model, runs):
    thinned = [rj.superthin(jax.random.key(seed), model, events, rate=2.0) for seed, events in enumerate(runs)]
    return {
        "rescaled": sum(rj.rescale(model, events).p_value < 0.05 for events in runs),
        "gaps": sum(found.p_value < 0.05 for found in thinned),
        "band": sum(not found.inside for found in thinned),
    }


def test_the_true_model_is_rejected_at_the_nominal_rate(runs):
    low, high = stats.binom(RUNS, 0.05).interval(0.999)
    for name, count in rejections(TRUTH, runs).items():
        assert low <= count <= high, name


def test_a_wrong_model_is_rejected(runs):
    counts = rejections(rj.hawkes(0.4, 0.3, 1.0), runs[:20])
    assert counts["rescaled"] == counts["gaps"] == 20


def test_the_band_catches_a_trend_that_the_model_lacks():
    times = 500 * np.random.default_rng(0).random(700) ** 2
    assert not rj.superthin(jax.random.key(0), rj.hawkes(1.4, 0.0, 1.0), rj.Events.from_times(times, 0.0, 500.0)).inside


def test_the_band_of_a_long_series_holds_95_percent():
    random, count = np.random.default_rng(0), 8000
    lower, upper = np.mean([residuals._simultaneous_bounds(random, count) for _ in range(10)], axis=0)
    sums = np.cumsum(random.random((2000, count)), axis=1)
    inside = np.all((sums / sums[:, -1:] >= lower) & (sums / sums[:, -1:] <= upper), axis=1)
    assert inside.mean() == pytest.approx(0.95, abs=4 * np.sqrt(0.05 * 0.95 * (1 / 2000 + 1 / 10_000)))


def test_super_thinning_in_space_rejects_the_wrong_place():
    def model(weights):
        return rj.Model(
            **parts_of(rj.hawkes(2.0, 0.3, 1.0)), space=rj.spatial.Uniform(region=[0, 1], background=weights)
        )

    events = rj.simulate(jax.random.key(0), model([1.0, 5.0]), 200.0)
    right, wrong = (rj.superthin(jax.random.key(1), model(weights), events) for weights in ([1.0, 5.0], [1.0, 1.0]))
    assert wrong.spatial_p_value < 1e-3 < right.spatial_p_value


def test_sampled_trees_follow_the_probabilities():
    events = rj.Events.from_times(np.append(np.linspace(0, 1, 150), 1.0), 0.0, 2.0, history=[-0.5, -0.1])
    found = rj.decluster(rj.hawkes(10.0, 0.9, 0.5), events)
    trees = np.array([found.sample(jax.random.key(seed)) for seed in range(1000)])
    assert np.all(trees < np.arange(151)) and np.all(trees[:, -1] != 149)  # a tie cannot be the parent
    chances = [found.history[-1], found.background[-1], *np.add.reduceat(found.infectors(150), np.arange(0, 150, 15))]
    counts = np.histogram(trees[:, -1], [-2, -1, *range(0, 151, 15)])[0]
    assert stats.chisquare(counts, 1000 * np.array(chances)).pvalue > 1e-3


def test_declustering_a_series_longer_than_one_tile():
    events = rj.simulate(jax.random.key(0), TRUTH, 1000.0)
    found = rj.decluster(TRUTH, events)
    table = found.sparse(1e-12)
    np.testing.assert_allclose(found.background + table.sum(axis=1), 1, atol=1e-9)
    assert table.nnz < 200 * events.total
    np.testing.assert_array_equal(found.most_likely()[0][1:], table.argmax(axis=1)[1:])


def test_many_short_series_are_rescaled_end_to_end():
    random = np.random.default_rng(0)
    series = [rj.Events.from_times(random.uniform(0, 5, count), 0.0, 5.0) for count in random.poisson(5, 400)]
    rescaled = rj.rescale(rj.hawkes(1.0, 0.0, 1.0), rj.Events.stack(series))
    joined = np.concatenate([5 * index + one.to_numpy() for index, one in enumerate(series)])
    np.testing.assert_allclose(rescaled.gaps, np.diff(joined, prepend=0), atol=1e-9)
