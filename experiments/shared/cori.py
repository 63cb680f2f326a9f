"""The latest R by the estimator of Cori and others (2013), with EpiEstim's defaults. It shares no code with recjax."""

import numpy as np
from scipy import stats

import recjax as rj

_WINDOW = 7  # days
_SHAPE, _RATE = 1.0, 0.2  # of the gamma prior


def cori(
    counts: rj.Counts, generation: tuple[float, float], levels: np.ndarray, share: np.ndarray | float
) -> np.ndarray:
    """Quantiles, from counts in days or weeks. A week's cases are spread evenly over its days.

    Args:
        generation: The generation time's mean and standard deviation, in days.
        share: Of each period's cases, that which is in. The estimator is told the true one.
    """
    days = int(np.diff(counts.edges)[0])
    shares = np.multiply(share, np.ones_like(counts.values).T).T
    imported = 0.0 if counts.imported is None else counts.imported
    local, infectious, shares = (
        np.repeat(table, days, axis=0)
        for table in (counts.values / days, (counts.values + imported) / shares / days, shares)
    )
    mean, deviation = generation
    delay = stats.gamma((mean / deviation) ** 2, scale=deviation**2 / mean)
    weights = np.diff(delay.cdf(np.append(0, np.arange(len(local)) + 1.5)))
    last = range(len(local) - _WINDOW, len(local))
    pressure = sum(shares[day] * (weights[:day][::-1] @ infectious[:day]) for day in last)
    return np.array(
        [stats.gamma.ppf(level, _SHAPE + local[-_WINDOW:].sum(axis=0)) / (_RATE + pressure) for level in levels]
    )
