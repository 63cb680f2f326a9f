"""Paths of future counts, from a fit by either likelihood or from a solution."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from recjax.core import Array, generator
from recjax.core.compiling import array_module
from recjax.data import Counts
from recjax.engine.validation import is_plain
from recjax.errors import InputError
from recjax.fitting.basis import ensemble_of
from recjax.fitting.posterior import Solution
from recjax.fitting.result import Fit
from recjax.forecasting.from_filter import FilterEnsemble
from recjax.renewal.predict import Future

_ALIKE = 1.5  # the ratio within which periods ahead count as those of the counts
_MOST_STEPS = 10_000


class Paths(NamedTuple):
    """Each array has the shape (paths, periods, groups).

    Attributes:
        streams: The counts of each.
        r: The reproduction number, if the model has one for these periods.
        due: At the edges: minus the log-probability of no further infection, likewise.
    """

    streams: list[Array]
    r: Array | None = None
    due: Array | None = None


class CountEnsemble:
    """Forecasts from after any of the periods of `counts` from `known` on. Use it with x64 enabled."""

    def __init__(self, key: Array, fit: Fit | Solution, counts: Counts, known: int) -> None:
        self._counts = counts
        self._first = known
        self._plain = None
        if isinstance(fit, Fit) and is_plain(fit.model, counts):
            self._plain = FilterEnsemble(generator(jax.random.fold_in(key, 0)), fit, counts, known)
        else:
            self._ensemble = ensemble_of(fit, counts)
            self._systems, self._states = self._ensemble.states(slice(known - 1, len(counts.values)))

    def paths(self, key: Array, known: int, edges: Array, paths: int, change: Any = None) -> Paths:
        """For the periods between `edges`, after the first `known` of the counts.

        Args:
            change: From edges to a scenario's factor on transmission in the periods between them.
        """
        if self._plain is not None:
            return Paths([self._plain.paths(generator(key), known, edges, paths)])
        if array_module((edges, self._counts)) is not np:
            return self._simulated(key, known, edges, paths, change)
        typical = float(np.median(np.diff(self._counts.edges)))
        if np.all(abs(np.log(np.diff(edges) / typical)) < np.log(_ALIKE)):
            return self._simulated(key, known, edges, paths, change)
        if (steps := int(np.ceil((edges[-1] - edges[0]) / typical - 1e-9))) > _MOST_STEPS:
            raise InputError(f"This reaches over {_MOST_STEPS:,} periods of the counts ahead. Shorten the horizon.")
        own = edges[0] + typical * np.arange(steps + 1)
        streams, _, due = self._simulated(key, known, own, paths, change)
        assert due is not None
        passed = np.floor((edges - edges[0]) / typical + 1e-9).astype(int)
        return Paths([_recounted(generator(key), counts, own, edges) for counts in streams], None, due[:, passed])

    def _simulated(self, key: Array, known: int, edges: Array, paths: int, change: Any) -> Paths:
        state = jax.tree.map(lambda leaf: leaf[:, known - self._first], self._states)
        future = Future(edges, change and change(edges), self._ensemble.imports(self._systems, known))
        found = self._ensemble.forward(key, (self._systems, state), future, paths)
        return Paths(list(found.reports.transpose(2, 0, 1, 3)), array_module(found).exp(found.log_r), found.due)


def _recounted(random: np.random.Generator, counts: np.ndarray, own: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """In the periods between `edges`. Each case falls at random within its period between the `own` edges."""
    left = np.minimum(counts, 1e18).astype(np.int64)
    found = np.zeros((len(left), len(edges), left.shape[-1]))
    for low, high in itertools.pairwise(np.union1d(own, edges[edges < own[-1]])):
        source, target = (np.searchsorted(each, low, "right") - 1 for each in (own, edges))
        taken = random.binomial(left[:, source], (high - low) / (own[source + 1] - low))
        left[:, source] -= taken
        found[:, target] += taken
    return found[:, :-1]
