"""Sample a model of simulated weekly counts, whose log transmission is a latent AR(1) process, with NUTS in NumPyro."""

import jax
import numpy as np
import numpyro
from jax.typing import ArrayLike
from numpyro import distributions
from numpyro.infer import MCMC, NUTS, init_to_median

import recjax as rj

jax.config.update("jax_enable_x64", True)


def model(level: ArrayLike, alpha: ArrayLike, drift: ArrayLike) -> rj.Model:
    """At 10 cases a day, each causes `level` others."""
    return rj.Model(
        rj.backgrounds.Constant(0.5),
        rj.productivities.PowerLaw(level * 10.0**alpha, alpha),
        rj.kernels.Exponential(0.2),
        transmission=rj.Transmission(drift=drift, persistence=20.0, lags=4),
    )


def posterior(counts: rj.Counts) -> None:
    level = numpyro.sample("level", distributions.LogNormal(0, 0.5))
    alpha = numpyro.sample("alpha", distributions.Normal(0, 0.5))
    drift = numpyro.sample("drift", distributions.LogNormal(-2, 1))
    numpyro.factor("counts", rj.log_likelihood(model(level, alpha, drift), counts))


truth = {"level": 1.0, "alpha": 0.2, "drift": 0.2}
counts = rj.simulate_counts(jax.random.key(0), model(**truth), rj.Counts.from_bins(7 * np.arange(81), np.full(80, 70)))
nuts = NUTS(posterior, dense_mass=True, init_strategy=init_to_median)
sampler = MCMC(nuts, num_warmup=150, num_samples=200, progress_bar=False)
sampler.run(jax.random.key(1), counts)
draws = sampler.get_samples()

for name, value in truth.items():
    print(f"{name}: {draws[name].mean():.3f} ± {draws[name].std():.3f}; simulated with {value}")
