"""The reporting triangle of `Counts`: its latest entries, and the counts as they stood earlier."""

from typing import Any

import numpy as np

from recjax.data.series import in_periods
from recjax.data.streams import each_alone, together


def latest_reports(reports: np.ndarray) -> np.ndarray:
    """The last entry of each period that is not NaN, if it has one."""
    last = reports.shape[1] - 1 - np.argmax(~np.isnan(reports[:, ::-1]), axis=1, keepdims=True)
    return np.take_along_axis(reports, last, axis=1)[:, 0]


def as_known(counts: Any, periods: int) -> Any:
    """The first so many periods, as they stood at the first report that held the last of them. On the host.

    If no report is that old, the earliest one stands in.
    """
    if counts.further:
        return together(counts, [as_known(one, periods) for one in each_alone(counts)])
    if counts.reports is None:
        return in_periods(counts, slice(periods))
    lag = int(np.argmax(np.any(~np.isnan(counts.reports).swapaxes(0, 1).reshape(counts.reports.shape[1], -1), axis=1)))
    counts = in_periods(counts, slice(periods))
    reports = np.asarray(counts.reports)
    steps = np.add.outer(np.arange(periods), np.arange(reports.shape[1])).reshape(
        periods, -1, *[1] * (reports.ndim - 2)
    )
    known, old = np.where(steps < periods + lag, reports, np.nan), np.isnan(reports).all(axis=1)
    values = np.where(
        old, counts.values, latest_reports(reports[:, ::-1] if (none := np.isnan(known).all()) else known)
    )
    return counts._replace(values=values, reports=None if none else known, known_at=None)


def widened(reports: np.ndarray, delays: int) -> np.ndarray:
    """With further delays, at which nothing changed up to the latest report."""
    steps = np.add.outer(np.arange(len(reports)), np.arange(delays)).reshape(-1, delays, *[1] * (reports.ndim - 2))
    latest = np.max(steps[:, : reports.shape[1]] * ~np.isnan(reports))
    return np.where(steps <= latest, reports[:, np.minimum(np.arange(delays), reports.shape[1] - 1)], np.nan)
