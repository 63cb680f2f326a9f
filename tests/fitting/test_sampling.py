"""NUTS against closed forms and quadrature, its diagnostics against ArviZ's, and what takes its draws."""

import dataclasses
import json

import arviz
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import recjax as rj
from recjax.cli import main
from tests.fitting.test_posterior import HAWKES, POISSON, RENEWAL
from tests.renewal.cases import weeks

pytestmark = [pytest.mark.long_running, pytest.mark.filterwarnings("ignore::recjax.RecjaxWarning")]

KEY = jax.random.key(0)
FEW = rj.Events.from_times([1.0, 2.5, 3.0], end=4.0)


@pytest.fixture(scope="module")
def skewed():
    """Three Poisson events under a gamma prior: mu is Gamma(4, 5), far from normal on the log scale."""
    return rj.sample(KEY, rj.fit(FEW, HAWKES, fixed=POISSON, priors={"mu": dist.Gamma(1.0, 1.0)}), draws=4000)


def test_the_draws_follow_a_conjugate_posterior(skewed):
    assert (skewed.params.keys(), skewed.params["mu"].shape, skewed.warnings) == ({"mu"}, (4, 4000), ())
    assert stats.kstest(skewed.params["mu"][:, ::10].ravel(), stats.gamma(4, scale=1 / 5).cdf).pvalue > 0.001
    assert skewed.summary().loc["mu", "mean"] == pytest.approx(0.8, abs=4 * 0.4 / skewed.ess_bulk["mu"] ** 0.5)


def test_the_diagnostics_are_those_of_arviz(skewed):
    data = skewed.to_arviz()
    assert skewed.r_hat["mu"] == pytest.approx(float(arviz.rhat(data)["mu"]), abs=1e-3)
    assert skewed.ess_bulk["mu"] == pytest.approx(float(arviz.ess(data)["mu"]), rel=0.05)
    assert int(data.sample_stats["diverging"].sum()) == skewed.divergences


def test_a_forecast_from_draws_is_the_posterior_predictive(skewed):
    """Over 50 units the count is negative binomial, with a mean of 40. A lognormal mu about the mode gives 45."""
    means = [
        rj.forecast(jax.random.key(seed), skewed, horizon=1, period=50.0, paths=1024).mean[0] for seed in range(16)
    ]
    assert np.mean(means) == pytest.approx(40, abs=3 * 20 / (16 * 64) ** 0.5)


def test_an_improper_posterior_and_chains_that_do_not_mix_are_reported():
    with pytest.warns(rj.RecjaxWarning, match="improper"):
        draws = rj.sample(KEY, rj.fit(FEW, HAWKES), draws=100, warmup=100)
    assert all(any(words in warning for warning in draws.warnings) for words in ("R-hat", "effective sample size"))
    assert draws.divergences == draws.stats["diverging"].sum() > 0


def test_what_cannot_be_sampled_is_refused(skewed, tmp_path):
    skewed.fit.save(tmp_path / "fit.json")
    loaded = rj.Fit.load(tmp_path / "fit.json")
    assert loaded.estimator == "MAP"
    for fit, options, words in [
        (loaded, {}, "loaded"),
        (FEW, {}, "Expected a Fit"),
        (skewed.fit, {"chains": 0}, "chains"),
    ]:
        with pytest.raises(rj.InputError, match=words):
            rj.sample(KEY, fit, **options)


@pytest.mark.slow
@pytest.mark.parametrize("model", [RENEWAL, rj.recursive(1.0, 1.5, 0.2, 0.15)], ids=["renewal", "filter"])
def test_draws_for_counts_match_quadrature_and_give_r_and_a_forecast(model):
    counts = rj.simulate_counts(KEY, dataclasses.replace(RENEWAL, transmission=None), weeks(np.full(20, 100)))
    options = {"fixed": {name: value for name, value in model.params.items() if name != "kappa"}}
    fit = rj.fit(counts, model, method=model.count_likelihood, overdispersion=False, **options)
    draws, posterior = (
        rj.sample(KEY, fit, draws=500, warmup=150),
        rj.posterior(counts, model, overdispersion=False, **options),
    )
    grid = np.log(fit.params["kappa"]) + np.linspace(-8, 8, 201) * fit.stderr["kappa"] / fit.params["kappa"]
    weights = jax.nn.softmax(jax.vmap(posterior.log_density)(grid[:, None]))
    mean, logs = float(weights @ grid), np.log(draws.params["kappa"])
    deviation = float(weights @ (grid - mean) ** 2) ** 0.5
    assert logs.mean() == pytest.approx(mean, abs=4 * deviation / draws.ess_bulk["kappa"] ** 0.5)
    assert logs.std() == pytest.approx(deviation, rel=0.12)
    # This posterior is nearly normal, so the draws change little.
    sampled, normal = (rj.forecast(KEY, one, horizon=1).quantile([0.1, 0.5, 0.9]) for one in (draws, fit))
    np.testing.assert_allclose(sampled, normal, rtol=0.06)
    sampled, normal = (rj.reproduction_number(one).quantile() for one in (draws, fit))
    np.testing.assert_allclose(sampled, normal, rtol=0.03)
    assert not np.array_equal(sampled, normal)


@pytest.mark.slow
def test_a_long_catalogue_has_the_reverse_mode_that_a_sampler_needs():
    parts = rj.backgrounds.Constant(1.0), rj.productivities.Constant(0.5), rj.kernels.Omori(0.1, 2.5)
    model = rj.Model(*parts, space=rj.spatial.Gaussian(0.02, region=[[0, 1], [0, 1]]))
    objective, best = rj.fit(rj.simulate(KEY, model, 850.0), model, fixed={"c": 0.1, "p": 2.5, "sigma": 0.02}).maximum
    np.testing.assert_allclose(jax.grad(objective.log_density)(best.x + 0.1), objective.gradient(best.x + 0.1)[1])
    assert objective.method().bfgs_steps


@pytest.mark.slow
def test_groups_are_sampled():
    model, end = rj.coupled([0.5, 0.5], np.full((2, 2), 0.3), 1.0, None), 200.0
    fixed = {name: value for name, value in model.params.items() if name != "kappa"}
    fit = rj.fit(rj.simulate(KEY, model, end), model, fixed=fixed, priors={"kappa": (0.3, 1.0)})
    draws = rj.sample(KEY, fit, chains=2, draws=60, warmup=60)
    assert draws.params["kappa"].shape == (2, 60, *np.shape(model.params["kappa"]))
    for name, row in draws.summary().iterrows():
        assert row["mean"] == pytest.approx(fit.params[name], abs=0.6 * fit.stderr[name])
        assert row["sd"] == pytest.approx(fit.stderr[name], rel=0.4)


@pytest.mark.slow
def test_the_command_line_samples_and_forecasts_from_the_draws(tmp_path):
    np.savetxt(tmp_path / "times.csv", rj.simulate(KEY, HAWKES, 100.0).to_numpy(), header="time", comments="")
    options = ["model=hawkes", "sample=nuts", "sample.draws=100", "sample.warmup=100", "fit.priors={beta:[1,1]}"]
    assert main(["experiment=forecast", f"data.path={tmp_path}/times.csv", f"hydra.run.dir={tmp_path}", *options]) == 0
    summary = json.loads((tmp_path / "result.json").read_text())["posterior"]["summary"]
    assert summary["kappa"]["q0.025"] < 0.5 < summary["kappa"]["q0.975"]
    assert len((tmp_path / "draws.csv").read_text().splitlines()) == 401
