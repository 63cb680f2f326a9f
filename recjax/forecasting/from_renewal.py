"""Paths of future counts from the renewal model: draw the parameters, then the latent state, and simulate on."""

from __future__ import annotations

import itertools

import jax
import numpy as np

from recjax.core.compiling import quickly_compiled
from recjax.data import Counts
from recjax.engine.renewal.equations import Period, System
from recjax.errors import InputError
from recjax.fitting.draws import tracks
from recjax.fitting.result import Fit
from recjax.simulation.counts import drawn_from, law_in, world_after, world_from

_CELLS = 2**22  # numbers of state in one batch of paths
_ALIKE, _MOST_STEPS = np.log(1.5), 10_000


class RenewalEnsemble:
    """Draws of the parameters, each with the filter's state after the first `known` periods and after each later one.

    Use it with x64 enabled.
    """

    def __init__(self, random: np.random.Generator, fit: Fit, counts: Counts, known: int) -> None:
        kept, each = slice(known - 1, len(counts.values)), []
        for system, steps in itertools.islice(tracks(random, fit, counts, known), 1, None):
            each.append((system, jax.tree.map(lambda leaf: np.array(np.asarray(leaf)[kept]), steps.belief)))
        self._systems, self._beliefs = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
        self._first, self._typical = known, float(np.median(np.diff(counts.edges)))

    def paths(self, random: np.random.Generator, known: int, edges: np.ndarray, paths: int) -> np.ndarray:
        """Counts of shape (paths, periods, groups) between `edges`, after the first `known` periods.

        For periods unlike those of the counts, each case falls at random within a period of their length.
        """
        if np.all(np.abs(np.log(np.diff(edges) / self._typical)) < _ALIKE):
            return self._simulated(random, known, edges, paths)
        steps = int(np.ceil((edges[-1] - edges[0]) / self._typical - 1e-9))
        if steps > _MOST_STEPS:
            raise InputError(f"This reaches over {_MOST_STEPS:,} periods of the counts ahead. Shorten the horizon.")
        own = edges[0] + self._typical * np.arange(steps + 1)
        left = self._simulated(random, known, own, paths).astype(np.int64)
        found, cuts = np.zeros((paths, len(edges), left.shape[-1])), np.union1d(own, edges[edges < own[-1]])
        for low, high in itertools.pairwise(cuts):
            source, target = (np.searchsorted(each, low, "right") - 1 for each in (own, edges))
            taken = random.binomial(left[:, source], (high - low) / (own[source + 1] - low))
            left[:, source] -= taken
            found[:, target] += taken
        return found[:, :-1]

    def _simulated(self, random: np.random.Generator, known: int, edges: np.ndarray, paths: int) -> np.ndarray:
        systems, beliefs = self._systems, jax.tree.map(lambda leaf: leaf[:, known - self._first], self._beliefs)
        numbers, (draws, groups) = len(beliefs.mean), beliefs.mean[0].shape
        wanted = -(-paths // draws)
        batches = -(-wanted // max(_CELLS // beliefs.pool.own.size, 1))
        shape, found, periods = (draws, -(-wanted // batches)), [], jax.device_get(_periods(systems, edges))
        for _ in range(batches):
            worlds = _worlds(beliefs, random.standard_normal((*shape, numbers, groups)), random.standard_normal(shape))
            reports = []
            for index in range(len(edges) - 1):
                period = Period(*(column[:, index] for column in periods))
                report, cases = drawn_from(random, jax.device_get(_laws(systems, worlds, period)))
                reports.append(report)
                if index < len(edges) - 2:
                    worlds = _after(
                        systems, worlds, period, cases, *map(random.standard_normal, ((*shape, 2, groups), shape))
                    )
            found.append(np.transpose(reports, (2, 1, 0, 3)).reshape(-1, len(reports), groups))
        return np.concatenate(found)[:paths].astype(np.float64)


_periods = quickly_compiled(jax.vmap(System.periods, (0, None)))
_worlds = quickly_compiled(jax.vmap(jax.vmap(world_from, (None, 0, 0))))
_laws = quickly_compiled(jax.vmap(jax.vmap(law_in, (None, 0, None))))
_after = quickly_compiled(jax.vmap(jax.vmap(world_after, (None, 0, None, 0, 0, 0))))
