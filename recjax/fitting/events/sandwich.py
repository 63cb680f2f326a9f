"""Errors of a fit to event times that do not assume the model: White's (1982) sandwich."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from recjax.core import Array
from recjax.core.compiling import compiled
from recjax.data import Events
from recjax.engine.intensity import compensator, intensity
from recjax.engine.validation import summed
from recjax.fitting.priors import Priors, log_prior
from recjax.fitting.search import Estimate
from recjax.model import Unconstrained

_MANY, _LARGEST = 20, 0.1  # series, from which each is one cluster; unless it has more than this share of the events
_WINDOW = 0.4  # the power of the number of events that gives the bandwidth


@partial(compiled, vectorised=True)
def with_sandwich(mapping: Unconstrained, priors: Priors, events: Events, found: Estimate) -> Estimate:
    """The variance of the score is that between many series, or else within each by Newey and West's (1987) weights."""
    series, cases = np.size(events.count), jnp.sum(events.count)
    window = jnp.round(cases**_WINDOW).astype(int).clip(1)

    def terms(x: Array, one: Events) -> Array:
        """The log-likelihood from each event to the next, and to the end."""
        model, live = mapping.to_model(x), jnp.arange(len(one.times)) < one.count
        totals = compensator(model, one, jnp.append(one.times, one.end)).reshape(len(live) + 1, -1).sum(axis=1)
        return jnp.append(jnp.log(jnp.where(live, intensity(model, one), 1.0)), 0.0) - jnp.diff(totals, prepend=0.0)

    def variance(one: Events) -> Array:
        scores = jax.jacfwd(terms)(found.x, one)
        totals, width = jnp.cumsum(jnp.pad(scores, [(1, 0), (0, 0)]), axis=0), jnp.minimum(window, len(scores))
        ends = jnp.arange(2 * len(scores))
        sums = totals[jnp.minimum(ends, len(scores))] - totals[jnp.clip(ends - width, 0, len(scores))]
        # At a maximum the scores add up to 0. So both fall short, and the sum over a large series says nothing.
        within = sums.T @ sums / (width * jnp.maximum(1 - window / cases, 0.5))
        whole = jnp.outer(totals[-1], totals[-1]) * series / max(series - 1, 1)
        return jnp.where((series >= _MANY) & (one.count <= _LARGEST * cases), whole, within)

    middle = summed(variance, events) - jax.hessian(lambda x: log_prior(mapping, priors, x) + 0 * x.sum())(found.x)
    covariance = found.covariance @ middle @ found.covariance
    return found._replace(covariance=covariance, inflation=covariance.diagonal() / found.covariance.diagonal())
