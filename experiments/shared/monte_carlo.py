"""Estimates from replicates with their standard errors, and the rule by which a verdict rests on them.

Replicates lie along the first axis. A NaN in any of them makes the estimate NaN, and its verdict fails.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import bdtr, bdtrc, stdtrit

from recjax.report.page import with_error

FALSE_ALARM = 0.001  # the probability that a verdict fails when its claim is true


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A smooth function of means. `influence` is each replicate's first-order effect on it (the delta method)."""

    value: np.ndarray
    influence: np.ndarray

    @classmethod
    def mean(cls, samples: ArrayLike) -> Estimate:
        """The mean over replicates."""
        samples = np.asarray(samples, np.float64)
        return cls(samples.mean(axis=0), samples - samples.mean(axis=0))

    @property
    def stderr(self) -> np.ndarray:
        """The Monte Carlo standard error."""
        return self.influence.std(axis=0, ddof=1) / math.sqrt(len(self.influence))

    def __getitem__(self, index: int | slice | list[int]) -> Estimate:
        return Estimate(self.value[index], self.influence[:, index])

    def __truediv__(self, other: Estimate) -> Estimate:
        ratio = self.value / other.value
        return Estimate(ratio, (self.influence - ratio * other.influence) / other.value)

    def __pow__(self, power: float) -> Estimate:
        return Estimate(self.value**power, power * self.value ** (power - 1) * self.influence)

    def log_slope(self, x: ArrayLike) -> Estimate:
        """The least-squares slope of log(value) against log(x). Entries may be correlated."""
        centred = np.log(x) - np.log(x).mean()
        weights = centred / np.sum(centred**2)
        return Estimate(np.log(self.value) @ weights, (self.influence / self.value) @ weights)

    def plain(self) -> dict[str, np.ndarray]:
        """For result.json."""
        return {"value": self.value, "stderr": self.stderr}

    def __str__(self) -> str:
        return with_error(float(self.value), float(self.stderr)) or "undefined"


def threshold(comparisons: int, replicates: int) -> float:
    """The standard errors that all of several comparisons stay within, but for `FALSE_ALARM` (Bonferroni)."""
    return float(stdtrit(replicates - 1, 1 - FALSE_ALARM / (2 * comparisons)))


def agrees(
    estimate: Estimate, target: ArrayLike, allowance: ArrayLike = 0.0, stderr: ArrayLike | None = None
) -> tuple[bool, str]:
    """Whether every entry is within `allowance` of its target, up to Monte Carlo error; and that in words.

    `allowance` is for a limit, which a finite T does not reach however many replicates there are. `stderr` replaces
    the estimate's own where the claim implies one, as for a proportion.
    """
    gap = np.maximum(np.abs(estimate.value - target) - allowance, 0.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        worst = float(np.max(np.where(gap == 0, 0.0, gap / (estimate.stderr if stderr is None else stderr))))
    if math.isnan(worst):
        return False, "It cannot be judged, since some replicates were truncated or failed."
    limit = threshold(gap.size, len(estimate.influence))
    subject = "The gap" if gap.size == 1 else f"The largest of {gap.size} gaps"
    beyond = " beyond the allowance" if np.any(allowance) else ""
    return worst <= limit, f"{subject} is {worst:,.1f} standard errors{beyond}; the limit is {limit:.1f}."


def may_exceed(estimate: Estimate, floor: float) -> bool:
    """Whether no entry lies below `floor` by more than Monte Carlo error. Too few replicates are no evidence."""
    limit = threshold(estimate.value.size, len(estimate.influence))
    return bool(np.all(estimate.value + limit * estimate.stderr > floor))


def is_plausible(shares: ArrayLike, count: int, low: ArrayLike, high: ArrayLike) -> bool:
    """Whether each of these shares of `count` replicates may stem from a probability in that range, by exact tails."""
    found, count = np.round(np.asarray(shares) * count).astype(int), int(count)
    tails = np.minimum(bdtr(found, count, low), bdtrc(found - 1, count, high))
    return bool(np.all(tails >= FALSE_ALARM / (2 * found.size)))
