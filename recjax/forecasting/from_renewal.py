"""Paths of future counts from the renewal model: draw the parameters, then the latent state, and simulate on."""

from __future__ import annotations

import itertools
import operator
from typing import Any

import jax
import numpy as np

from recjax.core import Array
from recjax.core.compiling import quickly_compiled
from recjax.data import Counts
from recjax.engine.renewal.equations import System
from recjax.engine.renewal.filtering import next_periods
from recjax.errors import InputError
from recjax.fitting.draws import tracks
from recjax.fitting.result import Fit
from recjax.forecasting.scenarios import Changes, factors
from recjax.model.variation import term
from recjax.simulation.counts import drawn_from, further_laws, jumped, law_in, still_due, world_after, world_from

_CELLS = 2**22  # numbers of state in one batch of paths
_LEAST_RECENT = 3  # periods, whose imported cases set the rate of those to come
_ALIKE, _MOST_STEPS = np.log(1.5), 10_000


class RenewalEnsemble:
    """Draws of the parameters, each with the filter's state after the first `known` periods and after each later one.

    Use it with x64 enabled.
    """

    def __init__(self, random: np.random.Generator, fit: Fit, counts: Counts, known: int) -> None:
        kept, each, drawn = slice(known - 1, len(counts.values)), [], tracks(random, fit, counts, known)
        self._fit, self._seen = fit, next(drawn)[2]
        for system, steps, _ in drawn:
            each.append((system, jax.tree.map(lambda leaf: np.array(np.asarray(leaf)[kept]), steps.belief)))
        self._systems, self._beliefs = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
        self._first, self._typical = known, float(np.median(np.diff(counts.edges)))

    def paths(self, random: Any, known: int, edges: np.ndarray, paths: int, changes: Changes) -> tuple[Array, Array]:
        """After the first `known` periods: counts of shape (paths, periods, groups), and `still_due` at the `edges`.

        The groups of any further streams follow those of the first. For periods unlike those of the counts, each case
        falls at random within a period of their length.
        """
        if np.all(np.abs(np.log(np.diff(edges) / self._typical)) < _ALIKE):
            return self._simulated(random, known, edges, paths, changes)
        steps = int(np.ceil((edges[-1] - edges[0]) / self._typical - 1e-9))
        if steps > _MOST_STEPS:
            raise InputError(f"This reaches over {_MOST_STEPS:,} periods of the counts ahead. Shorten the horizon.")
        own = edges[0] + self._typical * np.arange(steps + 1)
        left, due = self._simulated(random, known, own, paths, changes)
        left = np.minimum(left, 1e18).astype(np.int64)
        found, cuts = np.zeros((paths, len(edges), left.shape[-1])), np.union1d(own, edges[edges < own[-1]])
        for low, high in itertools.pairwise(cuts):
            source, target = (np.searchsorted(each, low, "right") - 1 for each in (own, edges))
            taken = random.binomial(left[:, source], (high - low) / (own[source + 1] - low))
            left[:, source] -= taken
            found[:, target] += taken
        return found[:, :-1], due[:, np.floor((edges - edges[0]) / self._typical + 1e-9).astype(int)]

    def _simulated(
        self, random: Any, known: int, edges: np.ndarray, paths: int, changes: Changes
    ) -> tuple[Array, Array]:
        systems, beliefs = self._systems, jax.tree.map(lambda leaf: leaf[:, known - self._first], self._beliefs)
        numbers, (size, groups) = len(beliefs.mean), beliefs.mean[0].shape
        wanted = -(-paths // size)
        batches = -(-wanted // max(_CELLS // beliefs.pool.own.size, 1))
        shape, found, periods = (size, -(-wanted // batches)), [], jax.device_get(_periods(systems, edges))
        if changes:
            change = np.log(np.maximum(factors(changes, self._fit.model, edges), 1e-12))
            periods = periods._replace(change=np.tile(change, (size, 1)))
        streams = len(self._seen.further or ())
        following = streams and jax.device_get(_next_periods(systems, edges))
        if self._seen.imported is not None:
            periods = periods._replace(imports=self._imports(random, known, periods.width))
        for _ in range(batches):
            worlds = _worlds(beliefs, random.standard_normal((*shape, numbers, groups)), random.standard_normal(shape))
            reports, due = [], []
            for index in range(len(edges) - 1):
                period = jax.tree.map(operator.itemgetter((slice(None), index)), periods)
                if term(systems.model.transmission, "jump_rate", None) is not None:
                    worlds = _jumped(systems, worlds, period, random.random((*shape, groups)))
                due += [] if index else [_due(systems, worlds, period)]
                report, cases = drawn_from(random, jax.device_get(_laws(systems, worlds, period)))
                noise = (
                    random.standard_normal if streams or index < len(edges) - 2 else np.zeros
                )  # or only `due` follows
                worlds = _after(systems, worlds, period, cases, *map(noise, ((*shape, 2, groups), shape)))
                if streams:
                    after = jax.tree.map(operator.itemgetter((slice(None), index)), following)
                    draws = map(noise, ((*shape, streams, groups), (*shape, streams, 1)))
                    worlds, law = _further(systems, worlds, period, after, *draws)
                    report = np.concatenate(
                        [report, drawn_from(random, jax.device_get(law))[0].reshape(*shape, -1)], -1
                    )
                reports.append(report)
                due.append(_due(systems, worlds, period))
            found.append([np.concatenate(np.transpose(each, (2, 1, 0, 3))) for each in (reports, due)])
        counts, pending = (np.concatenate(each)[:paths].astype(np.float64) for each in zip(*found, strict=True))
        return counts, pending

    def _imports(self, random: Any, known: int, widths: np.ndarray) -> np.ndarray:
        """For each draw and period: Poisson, at the uncertain rate of the last mean delay's imported cases."""
        recent = slice(max(known - max(int(np.ceil(self._fit.mean_delay / self._typical)), _LEAST_RECENT), 0), known)
        cases, late = np.asarray(self._seen.imported)[recent], self._seen.completeness
        watched = np.sum(~np.isnan(cases) * (1.0 if late is None else late[recent, 0]), axis=0).reshape(-1)
        rates = random.gamma(np.tile(np.nansum(cases, axis=0).reshape(-1) + 1e-9, (len(widths), 1)))
        return 1.0 * random.poisson(rates[:, None] / np.maximum(watched, 1.0) * widths[..., None])


_periods = quickly_compiled(jax.vmap(System.periods, (0, None)))
_next_periods = quickly_compiled(jax.vmap(next_periods, (0, None)))
_further = quickly_compiled(jax.vmap(jax.vmap(further_laws, (None, 0, None, None, 0, 0))))
_worlds = quickly_compiled(jax.vmap(jax.vmap(world_from, (None, 0, 0))))
_jumped = quickly_compiled(jax.vmap(jax.vmap(jumped, (None, 0, None, 0))))
_laws = quickly_compiled(jax.vmap(jax.vmap(law_in, (None, 0, None))))
_after = quickly_compiled(jax.vmap(jax.vmap(world_after, (None, 0, None, 0, 0, 0))))
_due = quickly_compiled(jax.vmap(jax.vmap(still_due, (None, 0, None))))
