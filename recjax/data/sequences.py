"""Many independent series of events without padding, so that memory and time follow the number of events."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter
from typing import Any

import jax
import numpy as np

from recjax.core import Array, is_traced, static
from recjax.core.compiling import module_of
from recjax.data import stacking
from recjax.data.events import Events
from recjax.data.layout import Layout
from recjax.data.series import EXTRAS, assembled, labels_of, no_history, windowed
from recjax.errors import InputError

_TIER = 4  # the longest series of a tier over that of the next


class Sequences(Events):
    """Independent series of `Events`, end to end. It has a `len`, and takes a position or a name as an index.

    It goes wherever stacked `Events` do, also as an argument under `jit` and `grad`. For `jax.vmap`, `stack` it.

    Attributes:
        times, marks, locations, group: Of all the events, one series after another.
        count, start, end: Shape (series,).
        names: Each series' label, or None.
    """

    names: tuple[str, ...] | None = static(None)
    tiers: tuple[tuple[int, int], ...] = static(())  # series and rows, from the longest down; not promised

    @classmethod
    def of(cls, series: Sequence[Events] | Events) -> Sequences:
        """From a list of single series, or from their stack. On the host."""
        if isinstance(series, Events):
            if series.times.dtype == np.float64:
                return cls._unpadded(jax.device_get(series))._replace(**labels_of(series))
            series = series.unstack()
        alike, labels = stacking.alike([one if one.times.dtype == np.float64 else windowed(one) for one in series])
        return cls._joined(jax.device_get(alike) if isinstance(alike[0].times, jax.Array) else alike)._replace(**labels)

    def stack(self) -> Events:  # type: ignore[override]
        """The same series, padded to the longest, as from `Events.stack`."""
        return self._taken(np.arange(len(self)), self.tiers[0][1])

    def stacks(self) -> Iterator[Events]:
        """A few stacks that hold them all, each of series of like length."""
        order, first = module_of(self).argsort(-self.count, stable=True), 0
        for size, rows in self.tiers:
            yield self._taken(order[first : (first := first + size)], rows)

    def unstack(self) -> list[Events]:
        """The separate series, on the host."""
        host = jax.device_get(self)
        pasts: Any = [None] * len(self) if host.history is None else host.history.unstack()
        labels, ends = labels_of(host) | {"notes": ()}, np.cumsum(host.count)
        labels.pop("names")

        def one(at: int) -> Events:
            rows = slice(ends[at] - host.count[at], ends[at])
            past = pasts[at] if pasts[at] is not None and pasts[at].count else None
            return _built(Events, lambda get: get(host)[rows], lambda get: get(host)[at], host, past)

        return [one(at)._replace(**labels) for at in range(len(self))]

    def pad(self, rows: int) -> Events:
        """The `stack`, with so many rows."""
        return self.stack().pad(rows)

    def __len__(self) -> int:
        return len(self.count)

    def __iter__(self) -> Iterator[Events]:
        return iter(self.unstack())

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, str) and index not in (self.names or ()):
            raise InputError(f"There is no sequence named {index!r}.")
        return self.unstack()[(self.names or ()).index(index) if isinstance(index, str) else index]

    def __repr__(self) -> str:
        known = not is_traced(self) and getattr(self.count, "dtype", None) == np.int32
        return f"Sequences({self.total} events in {len(self)} series)" if known else "Sequences(traced)"

    @classmethod
    def _joined(cls, series: Sequence[Events]) -> Sequences:
        pasts = any(one.history is not None for one in series) and [one.history or no_history(one) for one in series]
        return _built(
            cls,
            lambda get: np.concatenate([get(one)[: one.count] for one in series]),
            lambda get: np.array(list(map(get, series))),
            series[0],
            cls._joined(pasts) if pasts else None,
        )._with_tiers()

    @classmethod
    def _unpadded(cls, stack: Events) -> Sequences:
        owner = np.repeat(np.arange(len(stack.count)), stack.count)
        row = np.arange(len(owner)) - (np.cumsum(stack.count) - stack.count)[owner]
        past = stack.history and cls._unpadded(stack.history)
        return _built(cls, lambda get: get(stack)[owner, row], lambda get: get(stack), stack, past)._with_tiers()

    def _with_tiers(self) -> Sequences:
        """No tier is shorter than the mean length. Without any event, one row of padding is kept."""
        counts, longest = np.maximum(self.count, max(self.count.mean(), 1)), max(self.count.max(), 1)
        levels = np.floor(np.log(longest / counts) / np.log(_TIER))
        tiers = tuple(
            (int(np.sum(levels == one)), int(np.ceil(counts[levels == one].max()))) for one in np.unique(levels)
        )
        if len(self.times):
            return self._replace(tiers=tiers)
        blank = _built(
            Sequences, lambda get: np.resize(get(self), (1, *get(self).shape[1:])), lambda get: get(self), self
        )
        return blank._replace(tiers=tiers, history=self.history)

    def _taken(self, chosen: Array, rows: int) -> Events:
        xp = module_of((self, chosen))
        own = jax.tree.map(xp.asarray, self._replace(history=None))
        count, first = own.count[chosen, None], (xp.cumsum(own.count) - own.count)[chosen, None]
        index, live = xp.maximum(first + xp.minimum(np.arange(rows), count - 1), 0), np.arange(rows) < count
        past = self.history and self.history._taken(chosen, self.history.tiers[0][1])
        found = _built(Events, lambda get: get(own)[index], lambda get: get(own)[chosen], own, past)
        layout = found.layout._replace(
            elapsed=found.layout.elapsed * (count > 0),
            gaps=found.layout.gaps * live,
            weights=found.layout.weights * live,
        )
        labels = {name: value for name, value in labels_of(self).items() if name != "names"}
        return found._replace(times=xp.where(count > 0, found.times, found.start[:, None]), layout=layout, **labels)


def _built(
    kind: Any, by_row: Callable[..., Array], by_series: Callable[..., Array], like: Events, past: Any = None
) -> Any:
    """Each of the two functions makes an array from a function that picks its field."""
    rows = {name: None if getattr(like, name) is None else by_row(attrgetter(name)) for name in ("times", *EXTRAS)}
    layout = [by_row(attrgetter(f"layout.{name}")) for name in ("elapsed", "gaps", "weights")]
    layout += [by_series(attrgetter(f"layout.{name}")) for name in ("duration", "tail")]
    each = {name: by_series(attrgetter(name)) for name in ("count", "start", "end", "outcome")}
    return assembled(kind, **rows, **each, layout=Layout(*layout), history=past)
