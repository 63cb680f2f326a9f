"""Sample the posterior of a simulated series with NUTS in NumPyro."""

import jax
import numpyro
from numpyro import distributions
from numpyro.infer import MCMC, NUTS, init_to_value

import recjax as rj

jax.config.update("jax_enable_x64", True)

events = rj.simulate(jax.random.key(0), rj.recursive(mu=0.4, kappa=2.0, beta=1.0, alpha=1.0), end=8000.0)
fit = rj.fit(events)


def posterior(events: rj.Events) -> None:
    mu, kappa, beta = (numpyro.sample(name, distributions.LogNormal(0, 3)) for name in ("mu", "kappa", "beta"))
    alpha = numpyro.sample("alpha", distributions.Normal(0, 3))
    numpyro.factor("events", rj.log_likelihood(rj.recursive(mu, kappa, beta, alpha), events))


nuts = NUTS(posterior, dense_mass=True, init_strategy=init_to_value(values=fit.params))
sampler = MCMC(nuts, num_warmup=300, num_samples=1000, progress_bar=False)
sampler.run(jax.random.key(1), events)
draws = sampler.get_samples()

for name in fit.free:
    print(f"{name}: {draws[name].mean():.3f} ± {draws[name].std():.3f}", end="; ")
    print(f"maximum likelihood {fit.params[name]:.3f} ± {fit.stderr[name]:.3f}")
