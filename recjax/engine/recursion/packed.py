"""Many series as one long one, whose state is reset after each, so that the lanes share out all their events evenly.

Nothing is copied. Each lane keeps a cursor into the arrays as they lie, padded or not.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from recjax.core import Array
from recjax.data import LONG_SERIES, Events, Lanes, lane_count
from recjax.engine.recursion.lanes import Series


class Packed(Series):
    """A *segment* is a series' history or its events, and then a row for the rest of its window.

    `columns` has the flat gaps, weights and other columns of any history, and then those of the events. Before the
    other columns, a row is also told whether its term counts, and whether the state lasts beyond it.

    Attributes:
        tail, first, size: For each segment: its last gap, its first row in the columns, and its events.
    """

    first: Array = None
    size: Array = None

    @classmethod
    def of(cls, events: Events, told: Callable[[Events], list[Array]]) -> Packed:
        """From stacked events or `Sequences`. `told` gives their other columns."""
        parts = [one for one in (events.history, events) if one is not None and one.times.size]
        columns = tuple([jnp.ravel(x) for x in (one.layout.gaps, one.layout.weights, *told(one))] for one in parts)

        def by_segment(pick: Callable[[Events], Array], kind: Any = jnp.int32) -> Array:
            return jnp.stack([jnp.asarray(pick(one), kind) for one in parts], axis=1).ravel()

        def firsts(one: Events) -> Array:
            return (
                np.arange(len(one.count)) * one.times.shape[1] if one.times.ndim > 1 else one.count.cumsum() - one.count
            )

        size, width = (
            by_segment(lambda one: one.count),
            lane_count(max(events.times.size, LONG_SERIES), jax.default_backend()),
        )
        count, blank = jnp.sum(size + 1), jnp.zeros((1, width))
        tail = by_segment(lambda one: one.layout.tail, float)
        return cls(Lanes(blank, blank, -(-count // width)), count, tail, columns, by_segment(firsts), size)

    def dtypes(self) -> list[Any]:
        return [*[jnp.result_type(float)] * 2, *[np.dtype(bool)] * 3, *(one.dtype for one in self.columns[-1][2:])]

    def cursor(self, skip: Array) -> Any:
        """Each lane's segment, and its row in the columns."""
        rows, ends = jnp.arange(self.lanes.gaps.shape[1]) * self.lanes.steps + skip, jnp.cumsum(self.size + 1)
        segment = jnp.minimum(jnp.searchsorted(ends, rows, side="right"), len(ends) - 1)
        return segment.astype(jnp.int32), (rows + (self.first + self.size + 1 - ends)[segment]).astype(jnp.int32)

    def reader(self, closing: Array) -> Callable[[Any, Array], tuple[Any, list[Array]]]:
        offsets, limits = self.extents()

        def read(cursor: tuple[Array, Array], at: Array) -> tuple[Any, list[Array]]:
            (segment, index), inside = cursor, offsets + at.astype(jnp.int32) < limits
            closes = index == _at(self.first, segment) + _at(self.size, segment)
            own, live = segment % len(self.columns) == len(self.columns) - 1, inside & ~closes
            found = [_at(column, index) for column in self.columns[-1]]
            if len(self.columns) > 1:
                found = [jnp.where(own, new, _at(old, index)) for new, old in zip(found, self.columns[0], strict=True)]
            gap = jnp.where(live, found[0], jnp.where(inside, _at(self.tail, segment), 0.0)).astype(float)
            row = [gap, jnp.where(live, found[1], 0).astype(float), live, own, ~(inside & closes & own), *found[2:]]
            return (segment + closes, jnp.where(closes, _at(self.first, segment + 1), index + 1)), row

        return read


def _at(column: Array, index: Array) -> Array:
    return column.at[index].get(mode="clip", wrap_negative_indices=False)
