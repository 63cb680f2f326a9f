"""Residuals of counts: each period against what the earlier periods predicted for it."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc, ndtri, smirnov

from recjax.core import Array, checked_levels
from recjax.core.compiling import compiled, in_batches
from recjax.data import Counts
from recjax.engine.binned.filtering import Track
from recjax.engine.binned.observation import Law
from recjax.errors import p_in_words
from recjax.fitting.binned.objective import FilterObjective
from recjax.fitting.doubts import Doubt
from recjax.fitting.soundness import contradictions, incomplete_end
from recjax.model import Model, to_all_groups, unflatten
from recjax.model.variation import term
from recjax.renewal.model import OFFSET
from recjax.renewal.objective import Predicted, padded_counts, track
from recjax.renewal.observation import ReportLaw

_LAGS = 10
_STREAM = 20_260  # keeps the randomisation apart from data that were simulated with the same seed
_WILD = 1e-4  # the probability of so extreme a count anywhere in the series
_FAR = 2.5  # the least factor by which an outlier that is named differs from its prediction
_SIGNIFICANT = 1e-3
_MANY, _SLIGHT = 3000, 0.05  # from so many counts any model is rejected, so a slight misfit earns no warning


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CountCheck:
    """What `recjax.check_counts` returns. Arrays have one entry for each period, and with groups a last axis.

    Attributes:
        edges, observed: The periods and their counts; NaN if unreported.
        expected: The mean count given all earlier periods. `quantile` gives bands around it.
        log_scores: The log-probability of the count given all earlier periods; 0 if unreported. They add up to the
            log-likelihood, and those of periods that the fit has not seen are a held-out score. A common drift
            ties the groups together, so with one they do not quite add up.
        pit: The randomised probability integral transform, independent and uniform under the model; NaN if unreported,
            and for a first report that the fit took as given.
        residuals: Its normal quantiles.
        intensity: λ at the end of the period, given the counts up to then.
        productivity: H at that intensity: the number of cases that each case then causes.
        uniformity_p_value: The Kolmogorov-Smirnov test of `pit`.
        autocorrelation: Of the residuals, at lags of 1 to 10 periods.
        independence_p_value: The Ljung-Box test of those.
        warnings: What the two tests found at the 0.1% level, in words.
    """

    edges: np.ndarray
    observed: np.ndarray
    expected: np.ndarray
    log_scores: np.ndarray
    pit: np.ndarray
    residuals: np.ndarray
    intensity: np.ndarray
    productivity: np.ndarray
    uniformity_p_value: float
    autocorrelation: np.ndarray
    independence_p_value: float
    warnings: tuple[str, ...]
    _law: Law | ReportLaw

    def quantile(self, levels: ArrayLike) -> np.ndarray:
        """Quantiles of each count given all earlier periods, of shape `levels.shape + expected.shape`."""
        probabilities = checked_levels(levels)[(..., *[None] * self.expected.ndim)]
        high = np.ceil(self.expected / (1 - probabilities))  # Markov's inequality
        low = np.full_like(high, -1.0)
        for _ in range(int(np.log2(np.nanmax(high, initial=1.0) + 1)) + 1):
            middle = np.ceil((low + high) / 2)
            enough = self._law.cdf(middle) >= probabilities
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return np.abs(high)

    def __repr__(self) -> str:
        tests = f"uniformity p={self.uniformity_p_value:.2g}, independence p={self.independence_p_value:.2g}"
        return f"CountCheck({len(self.observed)} periods, {tests})"


def from_filter(counts: Counts, objective: FilterObjective, x: np.ndarray, seed: int) -> tuple[CountCheck, Track]:
    """The check by the continuous-time filter at the vector `x`, and that filter's output without its state."""
    lanes = objective.lanes(x[None])
    track = objective.track(lanes, lambda track: track._replace(state=None))  # type: ignore[arg-type]
    track = jax.tree.map(lambda leaf: leaf.reshape(counts.values.shape), track)
    model = unflatten(objective.template(), lanes.values[0])
    offspring = in_batches(lambda rates: _offspring(model, rates), track.intensity.ravel(), 1024)
    found = track.log_probability, track.under_way < 0.5, track.intensity, offspring.reshape(counts.values.shape)
    return _checked(counts, track.law, *found, seed), track


def from_renewal(counts: Counts, model: Model, seed: int, steps: Predicted | None = None) -> tuple[CountCheck, float]:
    """The check by the renewal filter, and the share of the expected cases that stem from the background."""
    padded = padded_counts(model, counts)
    steps = steps or Predicted.of(jax.device_get(track(model, padded).steps))
    values = padded.values.reshape(steps.cases.shape)
    rates = (steps.cases + OFFSET) / np.diff(padded.edges)[..., None]
    judged = ~np.isnan(values) & (np.cumsum(~np.isnan(values), axis=-2) > 1)
    each, offspring = _of_reports(model, steps.law, values, rates / term(model.transmission, "sizes", 1.0))
    expected = np.where(judged, steps.law.expected, 0.0)
    law, each, judged, rates, offspring = jax.tree.map(
        lambda leaf: leaf[..., : counts.edges.shape[-1] - 1, :].reshape(counts.values.shape),
        (steps.law, np.where(judged, each, 0.0), judged, rates, offspring),
    )
    share = float(np.sum(expected * steps.background) / (expected.sum() + 1e-300))
    return _checked(counts, law, each, judged, rates, offspring, seed, padded.completeness is not None), share


_offspring = compiled(lambda model, rates: model.productivity(rates))


@compiled
def _of_reports(model: Model, law: ReportLaw, values: Array, rates: Array) -> tuple[Array, Array]:
    offspring = to_all_groups(model, model.productivity(rates), jnp.arange(values.shape[-1]))
    return law.log_probability(jnp.nan_to_num(values))[0], offspring


def _checked(
    counts: Counts,
    law: Any,
    each: Array,
    judged: Array,
    intensity: Array,
    offspring: Array,
    seed: int,
    late: bool = False,
) -> CountCheck:
    """`each` is the log-probability of each count. `late` says whether the law allows for late reports."""
    observed, random = np.array(counts.values, np.float64), np.random.default_rng([seed, _STREAM])
    below, up_to = law.cdf(observed - 1), law.cdf(observed)
    pit = np.where(counts.reported & judged, below + random.random(below.shape) * (up_to - below), np.nan)
    residuals, known = ndtri(np.clip(pit, 1e-15, 1 - 1e-15)), np.isfinite(pit)
    uniformity = _uniformity_bound(pit[known]) if known.any() else np.nan
    correlations, independence = _ljung_box(np.moveaxis(residuals, counts.edges.ndim - 1, 0))
    warnings = contradictions(counts, pit, residuals) + (
        [] if late else incomplete_end(counts, law.expected, residuals)
    )
    inside = np.mean(np.abs(pit[known] - 0.5) < 0.45) if known.any() else np.nan
    if uniformity < _SIGNIFICANT and (known.sum() < _MANY or abs(inside - 0.9) > _SLIGHT / 2):
        warnings.append(Doubt.WRONG_SPREAD.worded(p=p_in_words(uniformity), inside=inside))
    if independence < _SIGNIFICANT and (known.sum() < _MANY or np.abs(correlations).max() > 2 * _SLIGHT):
        lag = int(np.argmax(np.abs(correlations)))
        warnings.append(Doubt.WRONG_COURSE.worded(size=correlations[lag], lag=lag + 1, p=p_in_words(independence)))
    worst = np.unravel_index(np.argmin(np.where(known, each, 0.0)), each.shape)
    if isinstance(law, ReportLaw):  # whose outliers leave no count unlikely
        below, up_to = (law._replace(outliers=0 * law.outliers, jumps=()).cdf(observed - step) for step in (1, 0))
        wild = known & (np.minimum(up_to, 1 - below) < _WILD / max(known.sum(), 1))
        wild &= abs(np.log((observed + 1) / (law.expected + 1))) > np.log(_FAR)
        known, worst = known & wild.any(), np.unravel_index(np.argmin(np.where(wild, each, 0.0)), each.shape)
    if known[worst] and min(up_to[worst], 1 - below[worst]) < _WILD / known.sum():
        start = counts.edges[worst[: counts.edges.ndim]]
        place = f" in {counts.groups[worst[-1]]!r}" if counts.groups else ""
        place += f" of series {worst[0]}" * (counts.edges.ndim > 1)
        when = f"{start:g}" if counts.origin is None else counts.dates(start).astype("datetime64[D]")
        warnings.append(
            Doubt.OUTLIER.worded(count=observed[worst], where=place, when=when, expected=law.expected[worst])
        )
    return CountCheck(
        edges=np.asarray(counts.edges, np.float64),
        observed=observed,
        expected=law.expected,
        log_scores=each,
        pit=pit,
        residuals=residuals,
        intensity=intensity,
        productivity=offspring,
        uniformity_p_value=uniformity,
        autocorrelation=correlations,
        independence_p_value=independence,
        warnings=tuple(warnings),
        _law=law,
    )


def _uniformity_bound(pit: np.ndarray) -> float:
    """Twice the one-sided p-value of Kolmogorov and Smirnov. Where it is small, it is the two-sided one."""
    above = np.arange(1, len(pit) + 1) / len(pit) - np.sort(pit)
    return float(2 * smirnov(len(pit), max(above.max(), 1 / len(pit) - above.min())))


def _ljung_box(residuals: np.ndarray) -> tuple[np.ndarray, float]:
    """Each lag counts only the pairs in which both periods are reported."""
    known = np.isfinite(residuals)
    if known.sum() < 3 * _LAGS:
        return np.full(_LAGS, np.nan), np.nan
    centred, lags = np.where(known, residuals - residuals[known].mean(), 0.0), range(1, _LAGS + 1)
    pairs = np.array([np.sum(known[lag:] & known[:-lag]) for lag in lags])
    products = np.array([np.sum(centred[lag:] * centred[:-lag]) for lag in lags])
    correlations = products / np.maximum(pairs, 1) / (residuals[known].var() + 1e-300)
    return correlations, float(chdtrc(np.count_nonzero(pairs), np.sum(pairs * correlations**2)))
