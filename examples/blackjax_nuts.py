"""Sample the posterior of a simulated series with NUTS in BlackJAX, on the unconstrained vector."""

import blackjax
import jax
import jax.numpy as jnp
from jax.scipy import stats

import recjax as rj

jax.config.update("jax_enable_x64", True)

events = rj.simulate(jax.random.key(0), rj.recursive(mu=0.4, kappa=2.0, beta=1.0, alpha=1.0), end=8000.0)
fit = rj.fit(events)
mapping = rj.unconstrain(fit.model)


def log_density(vector: jax.Array) -> jax.Array:
    model = mapping.to_model(vector)
    prior = sum(stats.norm.logpdf(value, scale=5.0) for value in model.params.values())
    return rj.log_likelihood(model, events) + prior + mapping.log_jacobian(vector)


# The fit gives both a start and a mass matrix, so no warm-up is needed. Positive parameters are on a log scale.
jacobian = jnp.diag(jnp.array([1 if name == "alpha" else 1 / fit.params[name] for name in fit.free]))
nuts = blackjax.nuts(log_density, step_size=0.7, inverse_mass_matrix=jacobian @ fit.covariance @ jacobian)


def step(state: blackjax.mcmc.hmc.HMCState, key: jax.Array) -> tuple[blackjax.mcmc.hmc.HMCState, dict]:
    state, _ = nuts.step(key, state)
    return state, mapping.to_model(state.position).params


_, draws = jax.lax.scan(step, nuts.init(mapping.to_vector()), jax.random.split(jax.random.key(1), 1000))

for name in fit.free:
    print(f"{name}: {draws[name].mean():.3f} ± {draws[name].std():.3f}", end="; ")
    print(f"maximum likelihood {fit.params[name]:.3f} ± {fit.stderr[name]:.3f}")
