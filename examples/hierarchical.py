"""Simulated regions that share a delay and alpha, and whose kappas come from one distribution."""

import jax
import jax.numpy as jnp
import numpyro
from numpyro import distributions
from numpyro.infer import MCMC, NUTS, init_to_median

import recjax as rj

jax.config.update("jax_enable_x64", True)

true_kappas = jnp.array([0.8, 1.0, 1.3, 1.6, 2.0, 2.6])
regions = rj.Events.stack(  # of unequal length
    [
        rj.simulate(jax.random.key(region), rj.recursive(0.3, kappa, 1.0, 1.0), end=100.0 + 10 * region, capacity=640)
        for region, kappa in enumerate(true_kappas.tolist())
    ]
)


def posterior(regions: rj.Events) -> None:
    mu, beta, typical = (numpyro.sample(name, distributions.LogNormal(0, 1)) for name in ("mu", "beta", "typical"))
    alpha = numpyro.sample("alpha", distributions.Normal(0.5, 1))
    spread = numpyro.sample("spread", distributions.HalfNormal(1))
    kappas = numpyro.sample("kappas", distributions.LogNormal(jnp.log(typical), spread).expand(true_kappas.shape))

    def one_region(kappa: jax.Array, events: rj.Events) -> jax.Array:
        return rj.log_likelihood(rj.recursive(mu, kappa, beta, alpha), events)

    numpyro.factor("events", jax.vmap(one_region)(kappas, regions).sum())


sampler = MCMC(NUTS(posterior, init_strategy=init_to_median), num_warmup=150, num_samples=250, progress_bar=False)
sampler.run(jax.random.key(0), regions)
draws = sampler.get_samples()
print("true kappas     ", true_kappas)
print("posterior means ", draws["kappas"].mean(axis=0).round(2))
