"""A series of events from traced arrays, whose shapes can be checked but not their values."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from recjax.core import Array, as_finite, is_traced, modes
from recjax.data.layout import Layout
from recjax.data.series import Kind, Series, as_one, from_columns
from recjax.errors import InputError


class Given(NamedTuple):
    """The arguments of `Events.from_times` that may be traced."""

    times: Any
    start: Any
    end: Any
    marks: Any
    locations: Any
    history: Any

    def stand_ins(self, kind: type[Series], centre: Any) -> "Given":
        """Valid arguments of the same shapes on the host. Times stay as they are if their window is concrete too."""
        times, start, end = self[:3]
        if is_traced(self[:3]):
            start = _zeros(start) if is_traced(start) else as_finite(start, "start", 0)
            times, end = start + _zeros(times), 1 + 2 * np.abs(start) + _zeros(end)
        marks, locations = (_zeros(one) if is_traced(one) else one for one in (self.marks, self.locations))
        history, before = self.history, start - 1 - np.abs(start)
        if not is_traced((history, self.start)):  # it is built on the host, in float64
            return Given(times, start, end, marks, locations, history)
        if isinstance(history, Series):
            if centre and history.centre not in (None, centre):
                raise InputError("A traced history must have the centre of the events. Use events.recentred first.")
            if np.ndim(history.count) or (is_traced(history) and history.history is not None):
                raise InputError("A traced history must be one series, without a history of its own.")
            # One event in each group, from which `filled_into` learns how the groups were renumbered.
            group = np.arange(len(history.groups or "0"))
            columns = {"times": before + 0 * group, "marks": 0 * group, "group": group}
            columns["locations"] = np.zeros((len(group), *getattr(history.locations, "shape", ())[1:]))
            columns = {name: column for name, column in columns.items() if getattr(history, name) is not None}
            history = from_columns(kind, columns, before, start)._replace(groups=history.groups)
        elif history is not None:
            history = before + _zeros(history)
        return Given(times, start, end, marks, locations, history)

    @modes.standard
    def filled_into(self, blank: Kind) -> Kind:
        """`blank`, which was built from the stand-ins, with the true values. Invalid ones make its duration NaN."""
        if is_traced(self[:3]):
            times, start, end = (jnp.asarray(one, float) for one in self[:3])
            order: Array = jnp.argsort(times)
            events = _with_times(blank, times[order], start, end)
            events = events._replace(group=None if blank.group is None else jnp.asarray(blank.group)[order])
            fine = jnp.all((times >= start) & (times <= end)) & (start < end) & jnp.isfinite(end - start)
        else:
            events, order, fine = blank, np.argsort(np.asarray(self.times, float), kind="stable"), jnp.array(True)
        for name in ("marks", "locations"):
            if getattr(self, name) is not None:
                column = jnp.asarray(getattr(self, name), float).reshape(getattr(blank, name).shape)
                events, fine = events._replace(**{name: column[order]}), fine & jnp.isfinite(column).all()
        if blank.history is not None and is_traced((self.history, self.start)):
            events = events._replace(history=self._past(blank.history, events.start))
        if (past := events.history) is not None:  # an event of the history may lie at the start, if no other does
            fine &= (
                (past.layout.tail > 0)
                | (past.count == 0)
                | ((past.layout.tail == 0) & jnp.all(events.layout.gaps[:1] > 0))
            )
            fine &= past.layout.duration < jnp.inf
        duration = events.layout.duration * jnp.where(fine, 1.0, jnp.nan)
        return events._replace(layout=events.layout._replace(duration=duration))

    def _past(self, blank: Kind, start: Array) -> Kind:
        """The history, in a window that ends at `start`."""
        if not isinstance(self.history, Series):
            times = jnp.sort(jnp.asarray(self.history, float))
            return _with_times(blank, times, times[0], start)
        own = self.history if self.history.history is None else as_one(self.history)
        group = None if own.group is None else jnp.asarray(blank.group)[own.group]
        past = blank._replace(count=own.count, marks=own.marks, locations=own.locations, group=group)
        first = jnp.minimum(own.start, start) + 0 * own.layout.duration  # NaN if the history was invalid itself
        return _with_times(past, jnp.asarray(own.times, float), first, start)


def _with_times(series: Kind, times: Array, start: Array, end: Array) -> Kind:
    return series._replace(times=times, start=start, end=end, layout=Layout.traced(times, series.count, start, end))


def _zeros(values: Any) -> np.ndarray:
    return np.zeros(jnp.shape(jnp.asarray(values)) if is_traced(values) else np.shape(values))
