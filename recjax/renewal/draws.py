"""The one way in which the parameters' uncertainty reaches R, nowcasts and forecasts: importance resampling."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from recjax.core import Array
from recjax.core.compiling import array_module
from recjax.fitting import linalg
from recjax.fitting.objective import Objective
from recjax.fitting.search import Estimate

DRAWS = 32  # each costs a run of the filter; more move a forecast's score by under 1%


def resampled(objective: Objective, found: Estimate) -> Array:
    """`DRAWS` vectors from the posterior, of equal weight.

    Twice as many draws of the Laplace approximation are weighted by the posterior's density over its own. No weight
    exceeds that of the mode, which bounds their variance (Ionides 2008).
    """
    xp = array_module((objective, found))
    normal = standard_draws(len(found.x), 2 * DRAWS)
    vectors = found.x + normal @ root(found.covariance)
    logs = objective.values(vectors) - found.log_density + np.sum(normal**2, axis=1) / 2
    weights = xp.exp(xp.minimum(xp.nan_to_num(logs, nan=-np.inf), 0.0)) + 1e-300 * ~normal.any(axis=1)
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
