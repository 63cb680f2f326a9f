"""Random numbers for the inner loop of a simulation.

On a CPU, JAX runs its Threefry generator as a loop of its own, which costs more than all the rest of an event.
The same generator written out in line (Salmon et al. 2011) fuses with its neighbours and is several times as fast.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from recjax.core import Array, fast_log
from recjax.core.elementary import kept

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def threefry(key: tuple[Array, Array], counter: tuple[Array, Array]) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds, on pairs of uint32."""
    schedule = (*key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    left, right = counter[0] + key[0], counter[1] + key[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            left = left + right
            right = left ^ ((right << np.uint32(bits)) | (right >> np.uint32(32 - bits)))
        left, right = left + schedule[group % 3], right + schedule[(group + 1) % 3] + np.uint32(group)
    return left, right


def exponential(key: tuple[Array, Array], index: Array, stream: Array) -> Array:
    """The standard exponential variable with this index in this stream. It is never 0 or infinite."""
    high, low = threefry(key, (index.astype(jnp.uint32), jnp.asarray(stream, jnp.uint32)))
    if jnp.result_type(float) == jnp.float64:
        bits = (high.astype(jnp.uint64) << 20) | (low >> 12).astype(jnp.uint64) | np.uint64(1023 << 52)
        from_one = lax.bitcast_convert_type(bits, jnp.float64)
    else:
        from_one = lax.bitcast_convert_type((high >> 9) | np.uint32(127 << 23), jnp.float32)
    return -fast_log(kept(from_one - (1 - jnp.finfo(from_one.dtype).eps / 2)))
