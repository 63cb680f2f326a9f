"""The two forecasts that a model must beat. Each sees only the counts that it is given."""

from typing import NamedTuple

import numpy as np
from scipy.special import digamma, gammaln

LAGS = 4
_RIDGE = 0.5  # the precision of a weak normal prior on each coefficient, which keeps short series well-posed


def last_value(values: np.ndarray, horizon: int, levels: np.ndarray) -> np.ndarray:
    """Quantiles of shape (horizon, levels): the last count plus past changes over as many periods, of either sign."""
    rows = []
    for ahead in range(1, horizon + 1):
        changes = values[ahead:] - values[:-ahead]
        changes = changes[np.isfinite(changes)]
        rows.append(np.quantile(np.concatenate([changes, -changes, [0.0]]), levels))
    return np.maximum(_filled(values)[-1] + np.array(rows), 0.0)


class Autoregression(NamedTuple):
    """A negative binomial whose log mean is linear in log(1 + count) at lags 1 to 4 and in yearly harmonics."""

    coefficients: np.ndarray
    size: float

    @classmethod
    def fit(cls, values: np.ndarray, waves: np.ndarray) -> "Autoregression":
        """Maximum likelihood on the periods that are reported along with the one before. Other lags are carried on."""
        from scipy.optimize import minimize

        logs = np.log1p(np.pad(_filled(values), (LAGS, 0), mode="edge"))
        design = _design(np.lib.stride_tricks.sliding_window_view(logs[:-1], LAGS), waves)
        used = np.isfinite(values + np.append(np.nan, values[:-1]))
        design, counts = design[used], values[used]

        def loss(vector: np.ndarray) -> tuple[float, np.ndarray]:
            size, log_mean = np.exp(vector[-1]), design @ vector[:-1]
            log_total = np.logaddexp(vector[-1], log_mean)
            terms = gammaln(counts + size) - gammaln(size) + size * vector[-1] + counts * log_mean
            by_log_mean = counts - (counts + size) * np.exp(log_mean - log_total)
            by_size = size * (digamma(counts + size) - digamma(size) + vector[-1] - log_total) - by_log_mean
            value = np.sum(terms - (counts + size) * log_total) - _RIDGE * np.sum(vector[:-1] ** 2) / 2
            return -value, -np.append(by_log_mean @ design - _RIDGE * vector[:-1], by_size.sum())

        start = np.eye(design.shape[1] + 1)[LAGS - 1]
        bounds = [(None, None)] * design.shape[1] + [(-7, 14)]
        found = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-13}).x
        return cls(found[:-1], float(np.exp(found[-1])))

    def paths(self, random: np.random.Generator, values: np.ndarray, waves: np.ndarray, paths: int) -> np.ndarray:
        """Counts of shape (paths, periods) in the periods with these `waves`, which follow `values`."""
        counts = np.tile(np.pad(_filled(values), (LAGS, 0), mode="edge")[-LAGS:], (paths, 1))
        for wave in waves:
            log_mean = _design(np.log1p(counts[:, -LAGS:]), np.tile(wave, (paths, 1))) @ self.coefficients
            rates = np.exp(np.minimum(log_mean, 30.0)) * random.gamma(self.size, 1 / self.size, paths)
            counts = np.column_stack([counts, random.poisson(rates)])
        return counts[:, LAGS:]


def _design(lags: np.ndarray, waves: np.ndarray) -> np.ndarray:
    return np.column_stack([lags, np.ones(len(lags)), waves])


def _filled(values: np.ndarray) -> np.ndarray:
    """Each unreported count replaced by the latest report, or at the start by the first."""
    reported = np.isfinite(values)
    latest = np.maximum.accumulate(np.where(reported, np.arange(len(values)), np.argmax(reported)))
    return np.nan_to_num(values[latest])
