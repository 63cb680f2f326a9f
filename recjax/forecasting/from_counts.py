"""Paths of future counts from a fit by either filter, within a ceiling."""

from typing import Any, NamedTuple

import numpy as np

from recjax.data import Counts
from recjax.engine.validation import is_plain
from recjax.fitting.result import Fit
from recjax.forecasting.from_filter import FilterEnsemble
from recjax.forecasting.from_renewal import RenewalEnsemble
from recjax.forecasting.scenarios import Changes

_LEAST_CEILING, _OVER_LARGEST = 1e4, 1000  # without a population: in cases, and as a multiple of the largest report


class Paths(NamedTuple):
    """Counts of shape (paths, periods), and any groups; how many were `held` at the ceiling; any cases `still_due`; and
    the counts of the `further` streams."""

    samples: np.ndarray
    held: int
    due: np.ndarray | None
    further: list[np.ndarray]


class CountEnsemble:
    """Forecasts from after any of the periods of `counts` from `known` on. Use it with x64 enabled."""

    def __init__(self, random: np.random.Generator, fit: Fit, counts: Counts, known: int) -> None:
        self._counts = counts
        kind = FilterEnsemble if is_plain(fit.model, counts) else RenewalEnsemble
        self._ensemble: Any = kind(random, fit, counts, known)

    def paths(self, random: Any, known: int, edges: np.ndarray, paths: int, changes: Changes | None = None) -> Paths:
        """For the periods between `edges`, after the first `known` of the counts."""
        counts, ensemble = self._counts, self._ensemble
        if isinstance(ensemble, RenewalEnsemble):
            found, due = ensemble.paths(random, known, edges, paths, changes or [])
        else:
            found, due = ensemble.paths(random, known, edges, paths), None
        found, *further = np.split(found, 1 + len(counts.further or ()), axis=-1)
        largest = np.nanmax(counts.values[:known], initial=0.0) * max(
            np.diff(edges).max() / np.diff(counts.edges[: known + 1]).min(), 1
        )
        ceiling = np.floor(
            max(_LEAST_CEILING, _OVER_LARGEST * largest) if counts.population is None else counts.population
        )
        held = int(np.any(~(found < ceiling), axis=(1, 2)).sum())
        shape = (*found.shape[:2], *counts.values.shape[1:])
        return Paths(np.fmin(found, ceiling).reshape(shape), held, due, [each.reshape(shape) for each in further])
