"""Draws of the parameters, which carry their uncertainty into forecasts and into R."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri, ndtri

from recjax.data import Counts
from recjax.engine.binned.filtering import Periods
from recjax.engine.host import in_float64
from recjax.fitting.binned.objective import FilterObjective
from recjax.fitting.result import Fit
from recjax.model import Unconstrained, limits_of, may_vanish, to_real

DRAWS = 64
WIDEST = 2.0  # standard deviation on the unconstrained scale; an unidentified direction would have any


def estimate_of(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """The free parameters on the unconstrained scale, and their covariance there."""
    values = np.array([fit.params[name] for name in fit.free])
    lower, upper = limits_of(Unconstrained(fit.model, fit.free))
    with np.errstate(all="ignore"):
        jacobian = np.where(np.isinf(lower) & np.isinf(upper), 1.0, 1 / (values - lower) + 1 / (upper - values))
        # A link near 0 has a huge error on the log scale, which would spoil the precision of the other draws.
        vague = [may_vanish(fit.model, name) and not fit.stderr[name] < fit.params[name] for name in fit.free]
        jacobian = np.where(vague, 0.0, jacobian)
        covariance = np.nan_to_num(fit.covariance * np.outer(jacobian, jacobian), posinf=0, neginf=0)
        return to_real(values, lower, upper), covariance


def draw_vectors(random: np.random.Generator, fit: Fit, x: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The estimate and `DRAWS - 1` draws: a sampler's, or else normal ones in mirrored pairs."""
    if fit.sampled is not None:
        drawn = np.resize(random.permutation(fit.sampled), (DRAWS - 1, fit.sampled.shape[1]))
        return np.vstack([x, np.pad(drawn, [(0, 0), (0, len(x) - drawn.shape[1])])])
    variances, axes = np.linalg.eigh(covariance)
    deviations = np.sqrt(np.clip(variances, 0, WIDEST**2))
    offsets = _latin_hypercubes(random, len(x)) @ (axes * deviations @ axes.T)
    return x + np.vstack([np.zeros((1, len(x))), offsets, -offsets[:-1]])


def _latin_hypercubes(random: np.random.Generator, size: int) -> np.ndarray:
    """Standard normal draws, each half stratified. Among so few independent ones, a rare one would weigh too much."""
    sizes = ndtri(0.5 + (np.arange(DRAWS // 4) + 0.5) / (DRAWS // 2))[:, None]
    normal = random.permuted(np.tile(sizes / np.sqrt(np.mean(sizes**2)), (2, 1, size)), axis=1)
    return np.concatenate(normal * random.choice([-1, 1], normal.shape))


def plausible(fit: Fit, log_likelihoods: np.ndarray, free: int, inflation: float = 1.0) -> np.ndarray:
    """The indices of the estimate, which comes first, and of the draws that the data do not rule out.

    With few data, normal draws can land anywhere.
    """
    least = -np.inf if fit.sampled is not None else log_likelihoods[0] - inflation * chdtri(max(free, 1), 1e-4) / 2
    return np.flatnonzero((log_likelihoods >= least) | (np.arange(len(log_likelihoods)) == 0))


def fitted_filter(fit: Fit, counts: Counts) -> tuple[FilterObjective, np.ndarray]:
    """The counts under the continuous-time filter, and the fit's vector. Other methods have no noise."""
    periods = Periods.of(counts, fit.details.get("period"))
    objective = FilterObjective(Unconstrained(in_float64(fit.model), fit.free), periods, {}, period=periods.typical)
    return objective, objective.in_full(np.array(fit.details.get("vector", estimate_of(fit)[0])))
