"""The one way in which the parameters' uncertainty reaches R, nowcasts and forecasts: importance resampling."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from recjax.core import Array
from recjax.core.compiling import array_module
from recjax.fitting import linalg
from recjax.fitting.objective import Objective
from recjax.fitting.priors import entries_named
from recjax.fitting.search import Estimate
from recjax.renewal.priors import PRIORS

DRAWS = 32  # each costs a run of the filter


def resampled(objective: Objective, found: Estimate) -> Array:
    """`DRAWS` vectors from the posterior, of equal weight.

    Twice as many draws of the Laplace approximation are weighted by the posterior's density over their own. No weight
    exceeds their median, so that no few draws can decide (Ionides 2008). A term's size acts through its square, so
    above its mode the approximation is normal in that square, and not in the log.
    """
    xp = array_module((objective, found))
    normal = standard_draws(len(found.x), 2 * DRAWS)
    offsets = normal @ root(found.covariance)
    above = xp.maximum(offsets, 0.0) * entries_named(objective.mapping, *(name for name in PRIORS if PRIORS[name].skew))
    vectors = found.x + offsets - above + xp.log1p(2 * above) / 2
    own = xp.sum(xp.log1p(2 * above) - normal**2 / 2, axis=1)
    logs = xp.nan_to_num(objective.values(vectors) - own, nan=-np.inf)
    weights = xp.exp(xp.minimum(logs - xp.sort(logs)[DRAWS], 0.0)) * (logs > -1e300) + 1e-300 * ~normal.any(axis=1)
    levels = (np.arange(DRAWS) + 0.5) / DRAWS
    return vectors[xp.searchsorted(xp.cumsum(weights) / weights.sum(), levels)]


def standard_draws(size: int, count: int) -> np.ndarray:
    """0, and standard normal vectors from a Latin hypercube. They are fixed, so that a fit needs no key."""
    scores = ndtri((np.arange(count - 1) + 0.5) / (count - 1))
    return np.vstack([np.zeros(size), np.random.default_rng(0).permuted(np.tile(scores[:, None], size), axis=0)])


def root(covariance: Array) -> Array:
    """R with Rᵀ R = `covariance`, whose entries may be of very different sizes."""
    xp = array_module(covariance)
    errors = xp.sqrt(abs(covariance.diagonal())) + 1e-300
    variances, axes = linalg.eigh(xp.nan_to_num(covariance / errors / errors[:, None]))
    return axes * xp.sqrt(xp.maximum(variances, 0.0)) @ axes.T * errors
