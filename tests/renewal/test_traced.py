"""A study's path: solve, forecast, nowcast and R under jit and vmap, beside the same on the host."""

import jax
import numpy as np
import pytest

import recjax as rj
from tests.renewal.cases import by_cori

pytestmark = pytest.mark.filterwarnings("ignore::recjax.RecjaxWarning")

KEY, OPTIONS = jax.random.key(0), {"generation_time": (4.0, 1.65), "reporting_delay": (0.5, 0.5)}
TABLE = np.array([by_cori(np.full(30, r), start=50) for r in (0.9, 1.2)], float)


def counts_of(values):
    return rj.Counts.from_bins(np.arange(31), values)


def answers(fit, counts):
    ahead = rj.forecast(KEY, fit, counts, horizon=3, paths=3200)
    now = rj.nowcast(KEY, fit, counts, periods=2, paths=3200)
    return ahead.quantile([0.25, 0.75]), now.quantile([0.25, 0.75]), rj.reproduction_number(fit, counts).quantile()


@pytest.mark.slow
def test_solve_under_vmap_is_the_estimator_of_fit_and_forecasts_alike():
    def one(values):
        solution = rj.solve(counts_of(values), **OPTIONS)
        return solution.log_likelihood, answers(solution, counts_of(values))

    likelihoods, found = jax.jit(jax.vmap(one))(TABLE)
    for index, values in enumerate(TABLE):
        fit = rj.fit(counts_of(values), **OPTIONS)
        assert likelihoods[index] == pytest.approx(fit.log_likelihood, abs=0.02)
        for traced, steered in zip(found, answers(fit, fit.data), strict=True):
            np.testing.assert_allclose(traced[index], steered, rtol=0.03, atol=0.01)


def test_a_plain_model_gets_the_same_likelihood_from_fit_and_solve():
    counts = counts_of(TABLE[1])
    for options in ({}, {"overdispersion": False}):
        fit = rj.fit(counts, rj.hawkes(1.0, 0.5, 1.0), **options)
        assert fit.method == ("filter" if options else "renewal")
        assert rj.solve(counts, rj.hawkes(1.0, 0.5, 1.0), **options).log_likelihood == pytest.approx(
            fit.log_likelihood, abs=0.02
        )


def test_mistakes_are_named():
    counts = counts_of(TABLE[1])
    solution = rj.solve(counts, rj.hawkes(1.0, 0.5, 1.0))
    with pytest.raises(rj.InputError, match="holds no data"):
        rj.forecast(KEY, solution)
    with pytest.raises(rj.InputError, match='method="renewal"'):
        rj.forecast(KEY, rj.solve(counts, rj.hawkes(1.0, 0.5, 1.0), overdispersion=False), counts)
    fit = rj.fit(counts, rj.hawkes(1.0, 0.5, 1.0))
    with pytest.raises(rj.InputError, match="Solution"):
        jax.jit(lambda values: rj.forecast(KEY, fit, counts_of(values)).samples)(TABLE[0])
