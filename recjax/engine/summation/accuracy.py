"""The error of sampled sums, measured against the full sum at evenly spaced events."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from recjax.core import Array
from recjax.engine.background import background_rate
from recjax.engine.summation import pairwise
from recjax.model import Model, of_own_group, over_groups, to_each_group

_CHECKED = 512  # events; that costs a few percent of the sampling
_SIGMAS = 3  # standard errors


class SamplingError(NamedTuple):
    """The root mean square error of log λ at an event, and a bound on the error of the log-likelihood."""

    intensity: Array
    log_likelihood: Array


def measured(model: Model, rows: pairwise.Rows, found: tuple[Array, Array] | None = None) -> SamplingError:
    """Of the draws in `rows`. `found` is the result of `pairwise.run`, if it is at hand."""
    (intensities, offspring), count = found or pairwise.run(model, rows), rows.scored.sum()
    chosen = jnp.argmax(rows.scored.ravel()) + ((jnp.arange(_CHECKED) + 0.5) / _CHECKED * count).astype(int)
    own = jax.tree.map(lambda column: column.reshape(-1, *column.shape[2:])[chosen], rows._replace(draws=None))

    def received(one: Model, pairs: pairwise.Pairs, sent: Array) -> Array:
        base = background_rate(one, own.times, own.locations, None, own.located)
        return pairwise.sum_at(rows, sent, own.elapsed, own.locations, base, pairs, reversible=True)

    in_full = over_groups(model, received, pairwise.pairs_of(model, rows), to_each_group(model, offspring, rows.group))
    errors = jnp.log(intensities.ravel()[chosen] / of_own_group(in_full, own.group))
    typical = jnp.sqrt(jnp.mean(errors**2))
    # λ is unbiased, so log λ is low by the mean of λ's relative error less its own. A clear shift in the checked
    # events shows more: rare large errors that the check has missed.
    bias = jnp.maximum(
        jnp.mean(jnp.expm1(errors) - errors), abs(errors.mean()) - _SIGMAS * errors.std() / _CHECKED**0.5
    )
    return SamplingError(typical, count * bias + _SIGMAS * typical * jnp.sqrt(count))
