"""The default search on simulated events whose delays, marks or covariates are far from the scale of the gaps."""

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import recjax as rj

pytestmark = pytest.mark.filterwarnings("ignore::recjax.RecjaxWarning")
HAWKES = rj.hawkes(1.0, 0.5, 1.0)
MIXED = HAWKES._replace(kernel=rj.kernels.Mixture([1.0, 10.0], [0.5]))


def clusters(random, mu, end, kappa, delays):
    """A Hawkes process by its generations, in which `delays(n)` draws n delays."""
    generations = [random.uniform(0, end, random.poisson(mu * end))]
    while len(generations[-1]):
        parents = np.repeat(generations[-1], random.poisson(kappa, len(generations[-1])))
        children = parents + delays(len(parents))
        generations.append(children[children < end])
    return np.sort(np.concatenate(generations))


def two_scales(seed):
    random = np.random.default_rng(seed)
    mu = 10 ** random.uniform(-2, 2)
    slow = mu * 10 ** random.uniform(-1, 3)
    rates = np.array([slow, slow * 10 ** random.uniform(1, 6)])
    times = clusters(random, mu, 130 / mu, 0.65, lambda n: random.exponential(1 / random.choice(rates, n)))
    return rj.Events.from_times(times, 0.0, 130 / mu).pad(1024), mu, rates


def by_scipy(events, mu, kappas, betas):
    """The maximum near these values, of a likelihood that adds up every pair."""
    times, end = events.to_numpy(), float(events.end)
    later, earlier = np.nonzero(times[:, None] > times)
    lags = times[later] - times[earlier]

    def loss(x):
        weights, rates = np.exp(x[1:]).reshape(2, -1)
        excited = np.bincount(later, np.exp(-np.outer(lags, rates)) @ (weights * rates), len(times))
        expected = np.exp(x[0]) * end - (np.expm1(-np.outer(end - times, rates)) @ weights).sum()
        return expected - np.log(np.exp(x[0]) + excited).sum()

    start = np.log([mu, *kappas, *betas])
    return -minimize(loss, start, method="L-BFGS-B", bounds=np.add.outer(start, [-5, 5])).fun


@pytest.mark.parametrize("seed", range(5))
def test_one_delay_is_fitted_at_the_better_of_two_scales(seed):
    events, mu, rates = two_scales(seed)
    best = max(by_scipy(events, mu, [0.4], [rate]) for rate in rates)
    assert rj.fit(events, HAWKES).log_likelihood > best - 0.01


def test_a_mixture_finds_both_scales_under_vmap():
    cases = [two_scales(seed) for seed in range(5, 10)]
    stack = jax.tree.map(lambda *leaves: np.stack(leaves), *(events for events, _, _ in cases))
    found = jax.jit(jax.vmap(lambda events: rj.solve(events, MIXED).log_likelihood))(stack)
    best = [by_scipy(events, mu, [0.325, 0.325], rates) for events, mu, rates in cases]
    np.testing.assert_array_less(np.subtract(best, 0.01), found)


def test_the_unit_of_marks_and_covariates_changes_only_their_effects():
    def model(unit, effect):
        values = np.random.default_rng(0).normal(2.0, 1.0, (20, 1))
        background = rj.backgrounds.Covariates(0.3, np.linspace(0, 500, 21), unit * values, [effect])
        return HAWKES._replace(background=background, marks=rj.productivities.MarkScaling(2 * effect))

    events = rj.simulate(jax.random.key(0), model(1.0, 0.4).with_params(kappa=0.3), 500.0)
    times, marks = events.to_numpy(), np.asarray(events.marks)[: events.total]
    units = [1.0, 1e-6, 1e3, 1e9]
    fits = [rj.fit(rj.Events.from_times(times, 0.0, 500.0, marks=unit * marks), model(unit, 0.5)) for unit in units]
    for unit, fit in zip(units, fits, strict=True):
        assert (fit.converged, fit.warnings) == (True, ())
        assert fit.log_likelihood == pytest.approx(fits[0].log_likelihood, abs=1e-6)
        for name, truth in [("a", 0.8), ("effects[0]", 0.4)]:
            assert unit * fit.stderr[name] == pytest.approx(fits[0].stderr[name], rel=1e-3)
            assert abs(unit * fit.params[name] - truth) < 3 * fits[0].stderr[name]


def test_an_omori_kernel_that_falls_too_slowly_gets_a_cutoff():
    random = np.random.default_rng(0)
    power = 1 - 0.85  # the delays' density is (1 + v / 0.05)^-0.85 up to 1,000

    def delays(n):
        return 0.05 * ((1 + random.random(n) * (20001**power - 1)) ** (1 / power) - 1)

    events = rj.Events.from_times(clusters(random, 0.2, 1000.0, 0.9, delays), 0.0, 1000.0)
    fit = rj.fit(events, HAWKES._replace(kernel=rj.kernels.Omori(0.1, 1.2)))
    assert fit.model.kernel.cutoff == 1000 and "cutoff=1000" in fit.warnings[0]
    assert fit.converged and abs(fit.params["p"] - 0.85) < 3 * fit.stderr["p"] < 0.5


def test_a_window_from_0_long_before_the_events_raises_a_question():
    times = 1.7e9 + two_scales(0)[0].to_numpy()
    with pytest.raises(rj.InputError, match="Give start="):
        rj.Events.from_times(times, end=times[-1])
    assert rj.fit(rj.Events.from_times(times, 0.0, times[-1]), HAWKES).params["mu"] < 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_ties_that_rounding_has_parted_are_no_delay(seed):
    random = np.random.default_rng(seed)
    tenths = np.round(10 * clusters(random, 0.5, 300, 0.5, lambda size: random.exponential(1.0, size)))
    added_up = np.append(0, np.cumsum(np.full(3000, 0.1)))[tenths.astype(int)]
    parted = np.choose(random.integers(3, size=len(tenths)), [tenths * 0.1, tenths / 10, added_up])
    events = rj.Events.from_times(parted, end=301.0)
    near_truth = minimize(
        lambda logs: -float(rj.log_likelihood(rj.hawkes(*np.exp(logs)), events)),
        np.log([0.5, 0.5, 1.0]),
        method="Nelder-Mead",
    )
    assert rj.fit(events, HAWKES).params["beta"] == pytest.approx(np.exp(near_truth.x[2]), rel=1e-2)


def ordinary(seed, end):
    random = np.random.default_rng(seed)
    return random, clusters(random, 0.5, end, 0.5, lambda size: random.exponential(1.0, size))


def padded(times, end):
    return rj.Events.from_times(np.sort(times), 0.0, end).pad(1024)


def test_starts_avoid_ties_that_float32_has_parted_and_lone_pairs():
    cases = []
    for seed in range(3):
        random, times = ordinary(seed, 300)
        tenths = np.round(10 * times) / 10
        cases.append(padded(np.where(random.random(len(times)) < 0.5, tenths.astype(np.float32), tenths), 301.0))
        _, times = ordinary(seed, 60)
        cases.append(padded(np.append(times, times[5] + 10.0 ** (seed - 9)), 61.0))
    near_truth = [by_scipy(events, 0.5, [0.5], [1.0]) for events in cases]
    stack = jax.tree.map(lambda *leaves: np.stack(leaves), *cases)
    solved = jax.jit(jax.vmap(lambda events: rj.solve(events, HAWKES).log_likelihood))(stack)
    np.testing.assert_allclose(solved, near_truth, atol=0.01)
    np.testing.assert_allclose([rj.fit(events, HAWKES).log_likelihood for events in cases], near_truth, atol=0.01)


def test_a_search_that_ends_on_a_spike_raises_a_question():
    times = np.arange(1.0, 41) + np.random.default_rng(0).uniform(-0.1, 0.1, 40)  # with no other clusters
    events, near = padded(np.append(times, times[5] + 1e-8), 41.0), rj.hawkes(1.0, 0.025, 1e8)
    with pytest.raises(rj.InputError, match=r"rests on 1 of 41 events.*fixed="):
        rj.fit(events, near)
    assert not rj.solve(events, near).identified
    assert rj.fit(events, HAWKES, fixed={"beta": 1e8}).converged


def test_duplicates_of_irregular_times_in_float32_raise_a_question():
    _, times = ordinary(0, 300)
    with pytest.raises(rj.InputError, match="round the times"):
        rj.fit(padded(np.append(times, times[::10].astype(np.float32)), 301.0), HAWKES)
