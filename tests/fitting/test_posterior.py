"""The one objective: `posterior`, priors, `solve` for counts, and lists of counts."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats

import recjax as rj
from recjax.fitting import hessians
from tests.binned import TRUTH, simulated
from tests.fitting.test_binned import said
from tests.renewal.cases import weeks

pytestmark = pytest.mark.filterwarnings("ignore::recjax.RecjaxWarning")

HAWKES, POISSON = rj.hawkes(1.0, 0.5, 2.0), {"kappa": 0.0, "beta": 1.0}
RENEWAL = dataclasses.replace(
    rj.recursive(1.0, 1.5, 0.2, 0.15),
    transmission=rj.Transmission(drift=0.15, persistence=30.0, lags=8),
    reporting=rj.Reporting(error=0.1),
)


@pytest.fixture(scope="module")
def events():
    return rj.simulate(jax.random.key(0), HAWKES, 100.0)


@pytest.fixture(scope="module")
def series():
    like = weeks(np.full(60, 100))
    return [rj.simulate_counts(jax.random.key(seed), RENEWAL, like) for seed in range(3)]


def assert_agree(solution, fit, index=()):
    assert solution.converged[index] and fit.converged
    assert solution.log_likelihood[index] == pytest.approx(fit.log_likelihood, abs=0.02)
    assert solution.hawkes_log_likelihood[index] == pytest.approx(fit.hawkes_test.hawkes_log_likelihood, abs=0.02)
    for name in fit.free:
        assert solution.params[name][index] == pytest.approx(fit.params[name], abs=0.02 * fit.stderr[name])
        assert solution.stderr[name][index] == pytest.approx(fit.stderr[name], rel=0.02)


@pytest.mark.parametrize("prior", [dist.Gamma(30.0, 20.0), lambda mu: 29 * jnp.log(mu) - 20 * mu])
def test_a_conjugate_prior_gives_the_mode_and_the_curvature_of_the_closed_form(events, prior):
    fit = rj.fit(events, HAWKES, fixed=POISSON, priors={"mu": prior})
    shape, rate = 30 + events.total, 20 + 100
    assert fit.params["mu"] == pytest.approx(shape / rate, rel=1e-5)  # the mode of log mu
    assert fit.stderr["mu"] == pytest.approx(shape**0.5 / rate, rel=1e-5)
    assert fit.log_likelihood == pytest.approx(rj.log_likelihood(fit.model, events))
    assert (fit.estimator, rj.fit(events, HAWKES).estimator) == ("MAP", "maximum likelihood")


def test_the_posterior_is_the_likelihood_with_scipys_priors_and_the_fit_is_its_maximum(events):
    priors = {"beta": (5.0, 0.3), "kappa": dist.Beta(2.0, 4.0)}
    posterior, fit = rj.posterior(events, HAWKES, priors=priors), rj.fit(events, HAWKES, priors=priors)

    def expected(x):
        mu, kappa, beta = np.exp(x)
        prior = stats.lognorm(0.3, scale=5.0).logpdf(beta) + stats.beta(2, 4).logpdf(kappa) + np.log(kappa * beta)
        return float(rj.log_likelihood(rj.hawkes(mu, kappa, beta), events)) + prior

    rows = np.log([1.0, 0.4, 3.0]) + np.random.default_rng(0).normal(0, 0.2, (5, 3))
    assert np.ptp(jax.vmap(posterior.log_density)(rows) - np.array(list(map(expected, rows)))) < 1e-9
    assert posterior.log_density(np.log([1.0, 1.5, 3.0])) == -np.inf
    peer = optimize.minimize(lambda x: -expected(x), rows[0], method="Nelder-Mead", options={"xatol": 1e-7})
    np.testing.assert_allclose(np.exp(peer.x), [fit.params[name] for name in posterior.names], rtol=1e-4)
    assert np.isfinite(posterior.log_density(posterior.start))


def test_a_prior_holds_a_link_off_zero_and_one_that_rules_out_hawkes_leaves_out_the_test(events):
    grouped = rj.simulate(jax.random.key(0), rj.coupled([0.5, 0.5], 0.5 * np.eye(2), 1.0, None), 100.0)
    form, priors = rj.coupled([1.0, 1.0], np.ones((2, 2)), 1.0, None), {"kappa": (0.3, 0.5)}
    fit, posterior = rj.fit(grouped, form, priors=priors), rj.posterior(grouped, form, priors=priors)
    gradient = jax.grad(posterior.log_density)(rj.unconstrain(fit.model).to_vector())
    np.testing.assert_allclose(gradient, 0, atol=2e-3)
    positive = rj.fit(events, rj.recursive(1.0, 0.5, 2.0, 0.3), priors={"alpha": dist.LogNormal(-1.0, 0.5)})
    assert positive.converged and positive.hawkes_test is None and said(positive, "is left out")


def test_a_prior_that_rules_out_every_start_still_gives_its_mode(series):
    events = rj.simulate(jax.random.key(0), rj.recursive(0.4, 1.0, 1.0, 0.5), 300.0)
    free, bounded = rj.fit(events), rj.fit(events, priors={"alpha": dist.Uniform(0.1, 0.9)})
    assert bounded.converged and bounded.params == pytest.approx(free.params, rel=1e-4)
    beta = rj.fit(series[0], RENEWAL).params["beta"]
    assert rj.fit(series[0], RENEWAL, priors={"beta": dist.Uniform(0.15, 5 * beta)}).converged


def test_a_flat_prior_hides_no_warning_and_a_restated_one_changes_no_error(series):
    poisson = rj.Events.from_times(np.random.default_rng(0).uniform(0, 100, 100), end=100.0)
    assert "beta" in rj.fit(poisson, HAWKES, priors={"beta": (1.0, np.inf)}).unidentified
    width = 0.05 * np.sqrt(1 + np.ptp(series[0].edges) / 365.25)
    default, restated = (rj.fit(series[0], RENEWAL, priors=own) for own in (None, {"alpha": (0.0, width)}))
    assert restated.stderr == pytest.approx(default.stderr, rel=0.01)


@pytest.mark.parametrize(
    ("priors", "words"),
    [
        ({"gamma": (1, 1)}, "free parameters are mu"),
        ({"mu": (-1, 1)}, "inside its range"),
        ({"mu": (1, 0)}, "above 0"),
        ({"mu": stats.gamma(2)}, "log_prob"),
        ({"mu": 1.0}, "median"),
        ({"mu": stats.gamma(2).logpdf}, "JAX log density"),
        ({"mu": dist.Gamma(np.ones(3), 1.0)}, "of shape"),
        ([1, 2], "pair names"),
    ],
)
def test_mistaken_priors_are_named(events, priors, words):
    with pytest.raises(rj.InputError, match=words):
        rj.posterior(events, HAWKES, priors=priors)


def test_the_default_priors_are_those_of_the_manual_and_can_be_replaced(series):
    default, own = rj.posterior(series[0], RENEWAL), rj.posterior(series[0], RENEWAL, priors={"error": (0.02, 0.1)})
    moved = default.start + 0.3 * (np.array(default.names) == "error")

    def change(posterior):
        before, after = (posterior.log_density(x) - posterior.log_likelihood(x) for x in (default.start, moved))
        return after - before

    logs = np.array([x[default.names.index("error")] for x in (default.start, moved)])
    assert change(default) == pytest.approx(np.diff(stats.loggamma(1 / 1.5**2, np.log(0.05 * 1.5**2)).logpdf(logs))[0])
    assert change(own) == pytest.approx(np.diff(stats.norm(np.log(0.02), 0.1).logpdf(logs))[0])
    assert default.log_likelihood(moved) == pytest.approx(rj.log_likelihood(default.to_model(moved), series[0]))
    assert rj.fit(series[0], RENEWAL, priors={"error": (0.02, 0.1)}).params["error"] == pytest.approx(0.02, rel=0.2)


def test_the_renewal_model_is_solved_under_jit_and_vmap_as_it_is_fitted(series):
    stacked = rj.Counts.stack([*series, series[0]])
    stacked.values[-1, 7] = np.inf  # as from_bins marks a traced value that is no count
    solutions = jax.jit(jax.vmap(lambda counts: rj.solve(counts, RENEWAL)))(stacked)
    for index, counts in enumerate(series):
        assert_agree(solutions, rj.fit(counts, RENEWAL), index)
    assert not solutions.converged[-1]
    assert_agree(rj.solve(series[0], RENEWAL), rj.fit(series[0], RENEWAL))


@pytest.mark.slow
def test_the_default_model_of_groups_is_solved_from_traced_values(places, places_fit):
    labels = {"groups": places.groups, "population": places.population, "time_unit": "day"}
    solution = jax.jit(lambda values: rj.solve(rj.Counts.from_bins(places.edges, values, **labels)))(places.values)
    assert_agree(solution, places_fit)


@pytest.mark.long_running
def test_the_plain_model_is_solved_under_vmap_as_it_is_fitted():
    every = [simulated(seed=seed, periods=150) for seed in range(2)]
    solutions = jax.vmap(lambda counts: rj.solve(counts, TRUTH, overdispersion=False))(rj.Counts.stack(every))
    for index, counts in enumerate(every):
        assert_agree(solutions, rj.fit(counts, TRUTH, overdispersion=False), index)


@pytest.mark.slow
def test_the_plain_filters_finite_differences_agree_with_automatic_derivatives():
    objective, best = rj.fit(simulated(periods=100), TRUTH, fixed={"mu": 0.05}, overdispersion=False).maximum
    errors, x = np.linalg.cholesky(best.covariance), best.x
    found = objective.point(x, objective.unvisited(x)._replace(hessian=-np.linalg.inv(best.covariance)))
    wanted = jax.jit(lambda x: hessians.automatic(objective.log_density, x))(x)
    np.testing.assert_allclose(found.gradient @ errors, wanted.gradient @ errors, atol=1e-3)
    np.testing.assert_allclose(errors.T @ found.hessian @ errors, errors.T @ wanted.hessian @ errors, atol=0.03)


def test_what_a_trace_cannot_decide_is_refused(series):
    with pytest.raises(rj.InputError, match="edges are traced"):
        jax.eval_shape(rj.solve, series[0])
    with jax.enable_x64(False), pytest.raises(rj.InputError, match="float64"):
        jax.eval_shape(lambda counts: rj.solve(counts, RENEWAL), series[0])
    for values in ([1.0, -2.0, 3.0], [1.0, 2.5, 3.0]):
        assert np.isnan(
            jax.jit(lambda y: rj.log_likelihood(RENEWAL, rj.Counts.from_bins(range(4), y)))(np.array(values))
        )


@pytest.mark.parametrize("method", ["renewal", pytest.param("filter", marks=pytest.mark.long_running)])
def test_a_list_of_counts_is_one_fit_to_independent_series(series, method):
    model, options = (RENEWAL, {}) if method == "renewal" else (TRUTH, {"overdispersion": False})
    every = series if method == "renewal" else [simulated(seed=seed, periods=100) for seed in range(3)]
    every = [
        rj.Counts.from_bins(one.edges[: n + 1], one.values[:n]) for one, n in zip(every, (60, 45, 50), strict=True)
    ]
    fit, alone = rj.fit(every, model, **options), rj.fit(every[0], model, **options)
    assert (fit.converged, fit.method, fit.n_events) == (True, method, sum(one.total for one in every))
    assert fit.log_likelihood == pytest.approx(sum(rj.check_counts(fit, one).log_scores.sum() for one in every))
    assert fit.log_likelihood == pytest.approx(rj.log_likelihood(fit.model, fit.data))
    assert fit.log_likelihood > rj.log_likelihood(alone.model, fit.data)
    assert fit.stderr["beta"] / fit.params["beta"] < alone.stderr["beta"] / alone.params["beta"]
    with pytest.raises(rj.InputError, match="one at a time"):
        rj.forecast(jax.random.key(0), fit)


def test_stacked_counts_share_the_earliest_clock():
    late, early = (weeks([3, 4, 5], origin=origin) for origin in ("2024-01-15", "2024-01-01"))
    stacked = rj.Counts.stack([late, early])
    assert (stacked.origin, stacked.edges[:, 0].tolist()) == ("2024-01-01", [14, 0])
    np.testing.assert_array_equal(stacked.unstack()[0].dates(), late.dates())
    with pytest.raises(rj.InputError, match="differ"):
        rj.Counts.stack([late, weeks([3, 4, 5])])


def test_the_likelihood_of_counts_is_named_by_the_model_or_the_call():
    counts, empty = simulated(periods=60), dataclasses.replace(TRUTH, reporting=rj.Reporting())
    assert (TRUTH.count_likelihood, empty.count_likelihood) == ("filter", "renewal")
    assert rj.log_likelihood(TRUTH, counts, method="renewal") == pytest.approx(rj.log_likelihood(empty, counts))
    assert rj.log_likelihood(TRUTH, counts, method="filter") == rj.log_likelihood(TRUTH, counts)
    with pytest.raises(rj.InputError, match="without a coupling, Transmission or Reporting"):
        rj.log_likelihood(empty, counts, method="filter")
