"""Random numbers for the inner loop of a simulation.

JAX's gamma and Poisson samplers loop until they accept, and a GPU waits for the host at each turn. Those below
take a fixed number of steps.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from recjax.core import Array, fast_log
from recjax.core.elementary import kept
from recjax.core.threefry import threefry

# The candidates of a rejection sampler. All fail with a probability below 1e-6, and the draw is then near the mean.
_GAMMA_CANDIDATES = 5
_INVERTED = 10.0  # the rate below which Poisson quantiles are summed up
_MOST_INVERTED = 35  # a count that is exceeded there with a probability below 1e-9


def exponential(key: tuple[Array, Array], index: Array, stream: Array) -> Array:
    """The standard exponential variable with this index in this stream. It is never 0 or infinite."""
    high, low = threefry(key, (index.astype(jnp.uint32), jnp.asarray(stream, jnp.uint32)))
    if jnp.result_type(float) == jnp.float64:
        bits = (high.astype(jnp.uint64) << 20) | (low >> 12).astype(jnp.uint64) | np.uint64(1023 << 52)
        from_one = lax.bitcast_convert_type(bits, jnp.float64)
    else:
        from_one = lax.bitcast_convert_type((high >> 9) | np.uint32(127 << 23), jnp.float32)
    return -fast_log(kept(from_one - (1 - jnp.finfo(from_one.dtype).eps / 2)))


def gamma(key: Array, shape: Array) -> Array:
    """By Marsaglia and Tsang's (2000) rejection method, which accepts 95% of its candidates or more."""
    keys = jax.random.split(key)
    small = shape < 1
    level = shape + small - 1 / 3
    normal = jax.random.normal(keys[0], (_GAMMA_CANDIDATES, *shape.shape))
    heights = jax.random.exponential(keys[1], (_GAMMA_CANDIDATES + 1, *shape.shape))
    step = normal / jnp.sqrt(9 * level)
    # The log of the ratio of the densities. Its terms up to the third power of the step cancel.
    ratio = 3 * level * _beyond_cubic(step)
    lowered = jnp.where(small, jnp.exp(-heights[-1] / shape), 1.0)
    return level * (1 + _first(-heights[:-1] < ratio, step)) ** 3 * lowered


def poisson(key: Array, rate: Array) -> Array:
    """By inversion, so that with one key a higher rate never gives fewer.

    At high rates the quantile is from Giles's (2016) expansion about the normal one. Its cdf errs by under 1e-4.
    """
    level = jax.random.uniform(key, rate.shape, minval=jnp.finfo(float).tiny)
    normal = jax.scipy.special.ndtri(level)
    root = jnp.sqrt(jnp.maximum(rate, _INVERTED))
    offset = root * normal + 1 / 3 + normal**2 / 6 - (normal / 36 + normal**3 / 72) / root
    offset += (-8 / 405 + 7 * normal**2 / 810 + normal**4 / 270) / root**2
    whole = jnp.floor(rate)
    high = jnp.maximum(whole + jnp.floor(rate - whole + offset), 0.0)
    return jnp.where(rate < _INVERTED, _poisson_quantile(level, rate), high)


def _poisson_quantile(level: Array, rate: Array) -> Array:
    """Of a low rate. The steps are written out, so that they fuse."""
    chance = jnp.exp(-rate)
    found = jnp.zeros_like(chance)
    for count in range(1, _MOST_INVERTED + 1):
        level -= chance
        found += level > jnp.finfo(level.dtype).eps  # which rounding alone could leave
        chance *= rate / count
    return found


def _beyond_cubic(x: Array) -> Array:
    """log(1 + x) less the first three terms of its series; NaN below -1."""
    near = x**4 * (-1 / 4 + x * (1 / 5 + x * (-1 / 6 + x * (1 / 7 - x / 8))))
    return jnp.where(abs(x) < 0.03, near, jnp.log1p(x) - x * (1 - x * (1 / 2 - x / 3)))


def _first(accepted: Array, candidates: Array) -> Array:
    """The first that is accepted, or else 0."""
    chosen = jnp.take_along_axis(candidates, jnp.argmax(accepted, axis=0)[None], axis=0)[0]
    return jnp.where(accepted.any(axis=0), chosen, 0.0)
