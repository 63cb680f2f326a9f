"""The plain recursion for kernels with O(1) state: one `lax.scan` over the events.

Ties need no branch. A group of simultaneous events puts its whole weight on its last row, so each member sees the
intensity from before the group.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from recjax._pytree import Array
from recjax.data.events import Events
from recjax.model.kernels import StateKernel
from recjax.model.model import Model


class Path(NamedTuple):
    """For each row: the intensity at it, the state after it, and the excitation's integral over its gap."""

    intensity: Array
    states: Array
    spent: Array
    last: Array


def applies(model: Model) -> bool:
    """Whether the model's past fits in a short vector."""
    return isinstance(model.kernel, StateKernel) and model.space is None


def state_kernel(model: Model) -> StateKernel:
    """The kernel of a model to which this engine `applies`."""
    assert isinstance(model.kernel, StateKernel)
    return model.kernel


def run(model: Model, events: Events) -> Path:
    """The recursion over one series."""
    kernel = state_kernel(model)
    impulse = kernel.impulse()

    def step(state: Array, row: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array, Array]]:
        gap, weight, background = row
        decayed = kernel.advance(state, gap)
        intensity = background + kernel.rate(decayed)
        excited = decayed + weight * model.productivity(intensity) * impulse
        return excited, (intensity, excited, kernel.spent(state, gap))

    rows = (events._gaps, _excitation_weights(model, events), model.background.rate(events.times))
    last, outputs = lax.scan(step, initial_state(model, events), rows)
    return Path(*outputs, last)


def initial_state(model: Model, events: Events) -> Array:
    """The state that the history leaves at the start of the window."""
    return 0 * state_kernel(model).impulse() if events.history is None else final_state(model, events.history)


def final_state(model: Model, events: Events) -> Array:
    """The state at the end of the window."""
    return state_kernel(model).advance(run(model, events).last, events._tail)


def score(model: Model, events: Events) -> tuple[Array, Array]:
    """Σ log λ_i minus the excitation's integral up to the last event, and the state after that event."""
    path = run(model, events)
    return jnp.sum(events._weights * jnp.log(path.intensity) - path.spent), path.last


def excitation(model: Model, events: Events, elapsed: Array) -> tuple[Array, Array]:
    """The excitation just before each of the times since the start, and its integral up to then."""
    kernel, path = state_kernel(model), run(model, events)
    before = jnp.minimum(jnp.searchsorted(events._elapsed, elapsed), events.count)
    state = jnp.concatenate([initial_state(model, events)[None], path.states])[before]
    gap = elapsed - jnp.append(0.0, events._elapsed)[before]
    spent = jnp.append(0.0, jnp.cumsum(path.spent))[before] + kernel.spent(state, gap)
    return kernel.rate(kernel.advance(state, gap)), spent


def _excitation_weights(model: Model, events: Events) -> Array:
    if model.marks is None:
        return events._weights.astype(float)
    closes = events._weights > 0
    group = jnp.cumsum(closes) - closes
    sums = jax.ops.segment_sum(model.marks(events.marks), group, len(group), indices_are_sorted=True)
    return jnp.where(closes, sums[group], 0.0)
