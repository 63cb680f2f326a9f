"""Draws of the parameters with the counts that they filter: all that R, nowcasts and forecasts come from.

On the host each draw takes its turn through a few compiled pieces. Under a trace they run side by side.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from recjax.core import Array, is_staged
from recjax.core.compiling import array_module, compiled
from recjax.data import Counts, unlabelled
from recjax.engine.host import model_at
from recjax.model import Model, Unconstrained
from recjax.renewal import objective, predict, smoother
from recjax.renewal.delays import with_completeness
from recjax.renewal.filter import State
from recjax.renewal.model import System
from recjax.renewal.predict import Future
from recjax.renewal.simulation import Drawn
from recjax.renewal.smoother import Moments, Track


class Ensemble(NamedTuple):
    """Use it with x64 enabled.

    Attributes:
        vectors: The draws, as rows.
        counts: As the filter sees them: with their completeness, and on the host with unreported periods added.
    """

    mapping: Unconstrained
    vectors: Array
    counts: Counts

    @classmethod
    def of(cls, mapping: Unconstrained, vectors: Array, counts: Counts) -> Ensemble:
        """For the counts as they are given."""
        if is_staged((mapping, vectors, counts)):
            return cls(mapping, vectors, unlabelled(with_completeness(mapping.template, counts)))
        return cls(mapping, vectors, objective.padded_counts(mapping.template, counts))

    def log_likelihoods(self) -> Array:
        """That of each draw."""
        return self._each(lambda track: track.steps.log_probability.sum())

    def log_r(self) -> tuple[Array, Array]:
        """The mean and the variance, each of shape (draws, 2, periods, groups): filtered, and smoothed."""
        filtered, smoothed = self._each(_moments)
        xp = array_module(filtered)
        return tuple(xp.stack(pair, axis=1)[:, :, :, 0] for pair in zip(filtered, smoothed, strict=True))  # type: ignore[return-value]

    def states(self, periods: slice) -> tuple[System, State]:
        """Each draw's system, and its state after each of these periods."""
        return self._each(lambda track: (track.system, _within(State(track.states.pool, track.belief()), periods)))

    def forward(self, key: Array, start: tuple[System, State], future: Future, paths: int) -> Drawn:
        """Paths from the `states` after one period."""
        return _joined(_over_draws(_forward, self._keys(key, paths), *start, shared=(future,)), paths)

    def backward(self, key: Array, periods: slice, paths: int) -> Drawn:
        """The paths that `forward` gives from the last of these periods, within them."""

        def one(track: Track, keys: Array) -> Drawn:
            return _backward(keys, Track(track.system, *_within(track[1:], periods)))

        return _joined(self._each(one, self._keys(key, paths)), paths)

    def imports(self, systems: System, known: int) -> tuple[Array, Array] | None:
        """`Future.imports` after the first `known` periods. Earlier ones fade by a factor of e in each mean delay."""
        if self.counts.imported is None:
            return None
        xp = array_module((self.counts, systems))
        delay = xp.mean((1 - systems.within) * systems.left.sum(axis=1))
        weights = xp.exp(np.arange(1 - known, 1) / xp.maximum(delay, 1.0))
        cases = self.counts.imported[:known].reshape(known, -1)
        shares = 1.0 if self.counts.completeness is None else self.counts.completeness[:known, 0].reshape(known, -1)
        return weights @ xp.nan_to_num(cases), xp.maximum(weights @ (~xp.isnan(cases) * shares), 1.0)

    def _keys(self, key: Array, paths: int) -> Array:
        return jax.random.split(key, (len(self.vectors), -(-paths // len(self.vectors))))

    def _each(self, function: Callable[..., Any], *rows: Array) -> Any:
        """Of each draw's `Track`, and of its entry in any `rows`."""

        def one(vector: Array, *own: Array) -> Any:
            if is_staged((self, vector)):
                return function(smoother.track(self.mapping.to_model(vector), self.counts), *own)
            model: Model = model_at(self.mapping, vector)
            return function(jax.device_get(objective.track(model, self.counts)), *own)

        return _over_draws(one, self.vectors, *rows)


def _over_draws(function: Callable[..., Any], *rows: Any, shared: tuple[Any, ...] = ()) -> Any:
    if is_staged((rows, shared)):
        return jax.vmap(lambda *own: function(*own, *shared))(*rows)
    count = len(jax.tree.leaves(rows)[0])
    each = [function(*jax.tree.map(lambda leaf, at=at: leaf[at], rows), *shared) for at in range(count)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *each)


def _within(tree: Any, periods: slice) -> Any:
    """A copy on the host, so that the other periods can be freed."""
    return jax.tree.map(lambda leaf: leaf[periods].copy(), tree)


def _joined(found: Drawn, paths: int) -> Drawn:
    """The draws take turns, so that any first few paths are a fair sample."""
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1).reshape(-1, *leaf.shape[2:])[:paths], found)


_moments: Callable[[Track], tuple[Moments, Moments]] = compiled(smoother.moments)
_forward = compiled(predict.forward, vectorised=True)
_backward = compiled(predict.backward, vectorised=True)
