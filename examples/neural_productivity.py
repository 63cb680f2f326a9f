"""Learn H from simulated series with a small neural network and optax."""

import jax
import jax.numpy as jnp
import optax

import recjax as rj

jax.config.update("jax_enable_x64", True)


class Network(rj.productivities.Productivity):
    """log H is one hidden layer on log λ."""

    layers: dict = rj.parameter()

    def __call__(self, intensity: jax.Array) -> jax.Array:
        hidden = jnp.tanh(jnp.log(intensity)[..., None] * self.layers["input_weights"] + self.layers["biases"])
        return jnp.exp(hidden @ self.layers["weights"] + self.layers["level"])


truth = rj.Model(rj.backgrounds.Constant(0.3), rj.productivities.Saturating(2.0, 2.0), rj.kernels.Exponential(1.0))
series = jax.vmap(lambda key: rj.simulate(key, truth, end=60.0))(jax.random.split(jax.random.key(0), 128))

layers = {"input_weights": jnp.ones(4), "biases": jnp.linspace(-2, 1, 4), "weights": jnp.zeros(4), "level": -0.5}
mapping = rj.unconstrain(rj.Model(rj.backgrounds.Constant(1.0), Network(layers), rj.kernels.Exponential(0.5)))
optimiser = optax.adam(optax.cosine_decay_schedule(0.1, 300))


def loss(vector: jax.Array, series: rj.Events) -> jax.Array:
    return -rj.log_likelihood(mapping.to_model(vector), series) / series.total


@jax.jit
def step(vector: jax.Array, state: optax.OptState, series: rj.Events) -> tuple[jax.Array, optax.OptState]:
    change, state = optimiser.update(jax.grad(loss)(vector, series), state)
    return vector + change, state


vector = mapping.to_vector()
state = optimiser.init(vector)
for _ in range(300):
    vector, state = step(vector, state, series)

learned = mapping.to_model(vector)
intensities = jnp.array([0.5, 1.0, 2.0, 3.0, 4.0])
print("true H    ", truth.productivity(intensities).round(2))
print("learned H ", learned.productivity(intensities).round(2))
