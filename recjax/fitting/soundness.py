"""What the residuals of counts say against a fit as a whole, and about its last periods."""

import re

import numpy as np
from scipy.special import gammaincc, ndtr

from recjax.data import Counts
from recjax.errors import first_few
from recjax.fitting.doubts import Doubt, doubt_of

_SIGNIFICANT = 1e-3
_BIAS, _LEAST_COVER = 0.5, 0.7  # the mean quantile residual, and the cover of 90% bands, beyond which a fit is unsound
_RUN = 4  # last periods, whose counts may all be too high
_LONGEST_DROP, _DROP, _UNUSUAL = 14, 0.8, 2.5  # periods; observed over expected in them; and its standardised size


def contradictions(counts: Counts, pit: np.ndarray, residuals: np.ndarray) -> list[str]:
    """A warning if the counts keep falling outside their predictions, overall or at the end of a group."""
    known = residuals[np.isfinite(pit)]
    bias, cover = (np.mean(known), np.mean(abs(known) < 1.645)) if known.size else (0.0, 1.0)
    reason = None
    if abs(bias) > _BIAS and ndtr(-abs(bias) * np.sqrt(known.size)) < _SIGNIFICANT / 10:
        reason = f"{np.mean(known * bias > 0):.0%} of the counts lie {'above' if bias > 0 else 'below'} their medians"
    elif cover < _LEAST_COVER and ndtr((cover - 0.9) * np.sqrt(known.size) / 0.3) < _SIGNIFICANT / 10:
        reason = f"only {cover:.0%} of the counts lie in their 90% bands"
    elif counts.edges.ndim == 1:
        last = np.minimum(np.nan_to_num(pit[-_RUN:]), 0.995).reshape(len(pit[-_RUN:]), -1)  # one outlier is no run
        chance = gammaincc(_RUN, -np.log1p(-last).sum(axis=0))  # Fisher's method
        if (rising := np.flatnonzero(chance < _SIGNIFICANT / max(len(chance) / 10, 1) / 10)).size:
            where = f" in {first_few([repr(counts.groups[k]) for k in rising])}" if counts.groups else ""
            reason = f"the last counts{where} are again and again far above them"
    return [] if reason is None else [Doubt.CONTRADICTED.worded(reason=reason)]


def incomplete_end(counts: Counts, expected: np.ndarray, residuals: np.ndarray) -> list[str]:
    """A warning if the last counts keep falling short, as they do before their late reports are in."""
    if counts.edges.ndim > 1:
        return []
    known = np.isfinite(residuals).reshape(len(residuals), -1)
    rows = np.flatnonzero(known.any(axis=1))[::-1][: min(_LONGEST_DROP, len(residuals) // 3)]
    cases, due, errors = (
        np.where(known, table.reshape(known.shape), 0.0)[rows] for table in (counts.values, expected, residuals)
    )
    spread = np.sqrt(0.5 + 0.5 / known[rows].sum(axis=1))  # groups err together
    sizes = np.cumsum(errors.sum(axis=1) / known[rows].sum(axis=1) / spread) / np.sqrt(np.arange(len(rows)) + 1)
    short = (sizes < -_UNUSUAL) & (cases.sum(axis=1).cumsum() < _DROP * due.sum(axis=1).cumsum())
    if not short.any() or cases[0].sum() >= _DROP * due[0].sum():
        return []
    return [Doubt.INCOMPLETE_END.worded()]


def may_be_incomplete(counts: Counts, warnings: tuple[str, ...]) -> bool:
    """Whether the reader or a fit has warned of late reports that nothing allows for."""
    hinted = any(re.search("set (reported|versions)=", note) for note in counts.notes)
    return hinted or Doubt.INCOMPLETE_END in map(doubt_of, warnings)
