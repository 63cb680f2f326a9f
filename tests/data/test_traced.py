"""Events from traced arrays, against the same events built on the host."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import recjax as rj

MODEL = rj.recursive(0.4, 2.0, 1.0, 1.0)
MARKED = MODEL._replace(marks=rj.productivities.MarkScaling(0.5))
TIMES, MARKS = np.array([2.5, 1.0, 7.0, 2.5, 2.0]), np.array([0.1, 0.9, 0.3, 0.5, 0.2])


def test_traced_events_are_those_of_the_host_even_unsorted_and_tied():
    def build(times, start, end, marks, places):
        labels = {"group": list("abbab"), "time_unit": "day"}
        return rj.Events.from_times(times, start, end, marks=marks, locations=places, **labels)

    given = TIMES, 0.5, 9.0, MARKS, 2 * MARKS
    jax.tree.map(np.testing.assert_array_equal, jax.jit(build)(*given), build(*given))
    only_marks = jax.jit(lambda marks: build(*given[:3], marks, given[4]))(MARKS)
    jax.tree.map(np.testing.assert_array_equal, only_marks, build(*given))


def test_vmap_a_list_of_tracers_no_events_and_a_history_of_times():
    def value(times, history):
        return rj.log_likelihood(MODEL, rj.Events.from_times(list(times), end=9.0, history=history))

    times, history = np.stack([TIMES, TIMES + 1]), np.array([[-1.0, -3.0], [-0.2, -0.1]])
    np.testing.assert_allclose(jax.vmap(value)(times, history), list(map(value, times, history)), rtol=1e-12)
    empty = jax.jit(lambda times: rj.log_likelihood(MODEL, rj.Events.from_times(times, end=9.0)))
    assert empty(jnp.zeros(0)) == pytest.approx(-3.6)


def test_the_groups_of_a_history_are_renumbered():
    model = rj.coupled([0.7, 0.2], [[0.35, 0.5], [0.1, 0.6]], 1.0)
    history = rj.Events.from_times([-1.0, -0.5], -2.0, 0.0, group=["b", "b"], groups=["b", "a"]).pad(4)

    def value(times):
        events = rj.Events.from_times(times, end=9.0, history=history, group=list("abbab"), groups=["a", "b"])
        return rj.log_likelihood(model, events)

    assert jax.jit(value)(TIMES) == pytest.approx(float(value(TIMES)), rel=1e-12)


@pytest.mark.parametrize("kernel", [rj.kernels.Exponential(1.0), rj.kernels.Weibull(1.5, 1.0)], ids=["scan", "tree"])
def test_bad_traced_values_give_nan(kernel):
    model = MARKED._replace(kernel=kernel)

    @jax.jit
    def results(times, marks, end, past):
        history = rj.Events.from_times(past, -5.0, 5.0, marks=[0.0])
        events = rj.Events.from_times(times, end=end, marks=marks, history=history)
        return jnp.stack([rj.log_likelihood(model, events), rj.intensity(model, events, 0.5)])

    good = {"times": TIMES, "marks": MARKS, "end": 9.0, "past": np.array([-1.0])}
    assert np.isfinite(results(**good)).all()
    bad = [{"times": np.r_[TIMES[:4], time]} for time in (-0.1, 9.5, np.nan, np.inf)]
    bad += [{"marks": np.r_[MARKS[:4], -np.inf]}, {"end": -1.0}, {"end": np.inf}]
    for change in bad + [{"past": np.array([time])} for time in (0.5, -6.0, np.nan)]:
        assert np.isnan(results(**good | change)).all(), change


def test_shapes_are_still_checked():
    with pytest.raises(rj.InputError, match="5 times but 4 marks"):
        jax.jit(lambda times: rj.Events.from_times(times, end=9.0, marks=MARKS[:4]))(TIMES)
    with pytest.raises(rj.InputError, match="cannot be traced"):
        jax.jit(lambda group: rj.Events.from_times(TIMES, end=9.0, group=group))(np.zeros(5, int))


def test_a_concrete_history_is_built_on_the_host_whatever_else_is_traced():
    history = rj.Events.from_times([1.7e9 - 5], 1.7e9 - 9, 1.7e9, marks=[1.0], locations=[[0, 0]], centre=(10.5, 45))

    def build(marks):
        places = {"locations": np.ones((5, 2)), "centre": (10, 45)}
        return rj.Events.from_times(1.7e9 + TIMES, 1.7e9, 1.7e9 + 9, marks=marks, history=history, **places)

    with jax.enable_x64(False):
        value = jax.jit(lambda marks: rj.log_likelihood(MARKED, build(marks)))(MARKS)
        np.testing.assert_allclose(jax.jit(build)(MARKS).history.locations, build(MARKS).history.locations, rtol=1e-6)
    assert value == pytest.approx(float(rj.log_likelihood(MARKED, build(MARKS))), rel=1e-5)
    with pytest.raises(rj.InputError, match="runs on the host"):
        jax.jit(lambda marks: build(marks).pad(9))(MARKS)
