"""log R given the reports up to each period, and given all of them (Rauch, Tung and Striebel's backward pass)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from recjax.core import Array
from recjax.engine.renewal.equations import JUMP
from recjax.engine.renewal.filtering import Step
from recjax.engine.renewal.latent import DRIFT, POOL, RATIO, SLOW, Covariance
from recjax.model import Model


def log_reproduction(model: Model, steps: Step) -> Array:
    """Shape (2, 2, periods, groups): filtered and smoothed; the mean and the variance."""
    size = len(steps.shift) - 1  # the latent variables; after them come the infections, and the common drift
    seen, prior, shift = _joint(steps.covariance), _joint(steps.belief.covariance), jnp.stack(steps.shift, axis=-1)
    old, new, drift, slow, common, *ratios = (
        leaf.reshape(len(shift), -1) for leaf in jax.tree.leaves(steps.transition)
    )
    last = 0 * shift[-1], prior[-1]
    if steps.streams is not None:  # their reports are evidence on the next period's state
        prior, early = _joint(steps.streams.before), jnp.stack(steps.streams.shift, axis=-1)
        shift, last = shift.at[1:].add(early[:-1]), (early[-1], last[1])
    onward = jnp.zeros((*shift.shape, size + 2)) + np.eye(size + 1, size + 2)
    for row, column, value in [
        (POOL, POOL, old),
        (POOL, size, new),
        (DRIFT, DRIFT, drift),
        (SLOW, SLOW, slow),
        (size, size, 0.0),
        (size, size + 1, common),
        *((i, i, each) for i, each in enumerate(ratios, RATIO)),
    ]:
        onward = onward.at[..., row, column].set(value)
    if steps.jumped and steps.predicted.law.jump:  # the next period's is process noise of the size that was found
        (step, spread), foreseen = steps.jumped, -steps.predicted.law.jump[0] * JUMP / 2
        prior = prior.at[:-1, :, SLOW, SLOW].add((spread + (step - foreseen) ** 2)[1:])
        shift = shift.at[..., SLOW].add(-foreseen)
    gains = jnp.linalg.solve(prior + 1e-9 * np.eye(size + 1), onward @ seen).mT
    lasting, chosen = np.delete(np.arange(size + 2), size), np.isin(np.arange(size + 2), [DRIFT, SLOW, size + 1]) * 1.0

    def back(later: tuple[Array, Array], now: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """`later` is how far the reports from the next period on move its prior mean, and its covariance given them."""
        (moved, left), (gain, seen, prior, shift) = later, now
        mean, covariance = (gain @ moved[..., None])[..., 0], seen + gain @ (left - prior) @ gain.mT
        earlier = mean[:, lasting] + shift, covariance[:, lasting][:, :, lasting]
        return earlier, (mean @ chosen, covariance @ chosen @ chosen)

    moves, variances = lax.scan(back, last, (gains, seen, prior, shift), reverse=True)[1]
    centre = steps.log_reproduction
    if model.coupling is not None:  # the filter's is of the own group alone
        links = jnp.asarray(model.coupling.matrix()) + 1e-300
        centre += jnp.log(links.sum(axis=1) / jnp.diagonal(links))
    return jnp.array([[centre, seen @ chosen @ chosen], [centre + moves, variances]])


def _joint(spread: Covariance) -> Array:
    """The covariance of a group's latent variables and the common drift, of shape (periods, groups, n + 1, n + 1)."""
    loading = jnp.stack([*spread.loading, jnp.ones_like(spread.loading[0])], axis=-1)
    shared = loading[..., :, None] * loading[..., None, :] * spread.common[:, None, None, None]
    return jnp.pad(spread.matrix(), [(0, 0), (0, 0), (0, 1), (0, 1)]) + shared
