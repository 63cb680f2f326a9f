"""A long path or many replicates drawn in lanes, against the same keys in sequence."""

import jax
import numpy as np
import pytest

import recjax as rj
from recjax.simulation import paths
from recjax.simulation.capacity import Size
from recjax.simulation.sums import count_case

pytestmark = pytest.mark.fast_path

KEY, ROWS = jax.random.key(3), 70_000
MARKED = rj.coupled([0.3, 0.2], [[0.5, 0.2], [0.1, 0.4]], [1.0, 2.0], 0.5)._replace(
    marks=rj.productivities.MarkScaling(0.5)
)


def assert_same(found, wanted):
    for left, right in zip(*map(jax.tree.leaves, (found, wanted)), strict=True):
        np.testing.assert_allclose(left, right, rtol=1e-12, atol=1e-9)


@pytest.mark.parametrize(
    ("model", "end", "joins"),
    [(rj.recursive(0.1, 2.0, 1.0), 3e4, True), (rj.recursive(0.1, 2.0, 1e-3), 3e4, False), (MARKED, 3e4, True)],
    ids=["short memory", "long memory", "groups and marks"],
)
def test_a_key_gives_the_same_events(model, end, joins, monkeypatch):
    history = rj.Events.from_times([0.5, 0.9], end=1.0, marks=[0.1, 0.4], group=[0, 1])
    wanted = jax.jit(lambda key: rj.simulate(key, model, end, history=history, capacity=ROWS))(KEY)
    if joins:
        monkeypatch.delattr(paths, "simulate_rows")
    found = rj.simulate(KEY, model, end, history=history, capacity=ROWS)
    assert 20_000 < found.count == wanted.count < ROWS
    assert_same(found, wanted)


def test_a_path_that_is_longer_than_was_guessed_or_far_shorter_than_its_rows(monkeypatch):
    model, rows = rj.recursive(0.1, 2.0, 1.0), 3 * ROWS
    in_sequence = jax.jit(lambda end: rj.simulate(KEY, model, end, capacity=rows))
    long, short = in_sequence(9e4), in_sequence(5.0)
    monkeypatch.delattr(paths, "simulate_rows")
    assert_same(rj.simulate(KEY, model, 5.0, capacity=rows), short)
    monkeypatch.setattr(paths, "size_of", lambda *_: Size(ROWS, rows))
    assert_same(rj.simulate(KEY, model, 9e4, capacity=rows), long)
    assert long.count > 2 * ROWS


@pytest.mark.filterwarnings("ignore::recjax.RecjaxWarning")
@pytest.mark.parametrize(
    ("model", "most"), [(rj.hawkes(0.1, 0.98, 1.0), 1500), (MARKED, None)], ids=["uneven", "groups"]
)
def test_lanes_that_take_one_replicate_after_another_give_each_its_own_total(model, most):
    horizons, replicates = [3.0, 400.0], 1000

    def alone(index):
        return rj.simulate_sums(jax.random.fold_in(KEY, index), model, horizons, count_case, max_events=most)[0]

    found = rj.simulate_totals(KEY, model, horizons, replicates, max_events=most)
    np.testing.assert_array_equal(found, jax.vmap(alone)(np.arange(replicates)))
    assert np.isnan(found).any() == (most is not None)


def test_replicates_of_an_rbg_key_differ():
    totals = rj.simulate_totals(jax.random.key(0, impl="rbg"), rj.hawkes(1.0, 0.5, 1.0), np.arange(1, 21) * 9.0, 1000)
    assert len(np.unique(totals, axis=0)) == 1000


def test_a_window_without_events_has_finite_padding():
    events = rj.simulate(jax.random.key(0), rj.hawkes(1e-9, 0.5, 1.0), 3.0, capacity=70_001)
    assert (events.count, events.layout.tail, events.times.max()) == (0, 3.0, 0.0)
