"""The error of sampled sums, measured against the full sum at some of the events."""

from typing import Any

import jax
import jax.numpy as jnp

from recjax.core import Array
from recjax.engine.background import background_rate
from recjax.engine.summation import pairwise
from recjax.model import Model, mark_factors, of_own_group, over_groups, productivities, to_each_group

_EVEN, _LARGEST = 512, 128  # events, evenly spaced and with the most offspring; they cost a few percent of the sampling
_SIGMAS = 3  # standard errors


def log_errors(model: Model, rows: pairwise.Rows, found: Any = None, chosen: Array = None) -> Array:
    """Of log λ at the `chosen` rows, by default evenly spaced events. `found` is `pairwise.run`, if it is at hand."""
    intensities, offspring = found or pairwise.run(model, rows)
    if chosen is None:
        chosen = jnp.argmax(rows.scored.ravel()) + ((jnp.arange(_EVEN) + 0.5) / _EVEN * rows.scored.sum()).astype(int)
    own = jax.tree.map(lambda column: column.reshape(-1, *column.shape[2:])[chosen], rows._replace(draws=None))

    def received(one: Model, pairs: pairwise.Pairs, sent: Array) -> Array:
        base = background_rate(one, own.times, own.locations, None, own.located)
        return pairwise.sum_at(rows, sent, own.elapsed, own.locations, base, pairs, reversible=True)

    in_full = over_groups(model, received, pairwise.pairs_of(model, rows), to_each_group(model, offspring, rows.group))
    return jnp.log(intensities.ravel()[chosen] / of_own_group(in_full, own.group))


def bound(model: Model, rows: pairwise.Rows, duration: Array, found: tuple[Array, Array]) -> Array:
    """On the error of the log-likelihood."""
    errors, count = log_errors(model, rows, found), rows.scored.sum()
    # λ is unbiased, so log λ is low by the mean of λ's relative error less its own. A clear shift in the checked
    # events shows more: rare large errors that the check has missed.
    bias = jnp.maximum(jnp.mean(jnp.expm1(errors) - errors), abs(errors.mean()) - _SIGMAS * errors.std() / _EVEN**0.5)
    of_logs = count * bias + _SIGMAS * jnp.sqrt(count * jnp.mean(errors**2))
    if type(model.productivity) is productivities.Constant:
        return of_logs
    # Through H, an error at one large event reaches the integral and all its offspring. So correct those, and compare.
    sizes = found[1], rows.live * mark_factors(model, rows.marks, rows.group)
    chosen = jnp.concatenate([jax.lax.top_k(size.ravel(), _LARGEST)[1] for size in sizes])
    moves = found[0].ravel()[chosen] * jnp.expm1(-log_errors(model, rows, found, chosen))
    corrected = rows._replace(correction=jnp.zeros(rows.live.size).at[chosen].set(moves).reshape(rows.live.shape))
    old, new = pairwise.terms(model, rows, duration, True, found), pairwise.terms(model, corrected, duration, True)
    return of_logs + 2 * (abs(jnp.sum(new[0] - old[0])) + abs(new[1] - old[1]))
