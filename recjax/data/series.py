"""The arrays of a series of events, and what recjax does with them on the host. `Events` is their public form."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from recjax.core import Array, Pytree, as_finite, is_traced, static
from recjax.core.compiling import module_of
from recjax.data import clock
from recjax.data.groups import positions
from recjax.data.layout import Layout
from recjax.data.outcome import Outcome
from recjax.errors import InputError

Data = TypeVar("Data", bound=Pytree)
Kind = TypeVar("Kind", bound="Series")

_NO_LABELS: dict[str, Any] = dict.fromkeys(("time_unit", "origin", "space_unit", "centre", "resolution", "groups"))
_NO_LABELS |= {"notes": (), "line_list": False, "population": None, "total_name": None, "region": None, "names": None}
_NO_LABELS["streams"] = None
EXTRAS = ("marks", "locations", "group")  # what may be known of an event beside its time


class Series(Pytree):
    """The fields of `Events`, which describes them."""

    times: Array
    count: Array
    start: Array
    end: Array
    marks: Array | None
    locations: Array | None
    history: Self | None
    outcome: Array
    layout: Layout  # for the engine; not promised
    group: Array | None = None
    time_unit: str | None = static(None)
    origin: str | None = static(None)
    space_unit: str | None = static(None)
    notes: tuple[str, ...] = static(())
    centre: tuple[float, float] | None = static(None)
    resolution: float | None = static(None)
    groups: tuple[str, ...] | None = static(None)
    population: tuple[float, ...] | None = static(None)
    region: Any = static(None)

    def __post_init__(self) -> None:
        """Only `dataclasses.replace` and direct calls get here. The engine's layout must not go stale."""
        fresh = _agrees(self.stack() if hasattr(self, "tiers") else self)  # type: ignore[attr-defined]
        if is_traced(fresh):
            duration = self.layout.duration * jnp.where(fresh, 1.0, jnp.nan)
            object.__setattr__(self, "layout", self.layout._replace(duration=duration))
        elif not fresh:
            raise InputError(
                "The times, count, window and history of Events cannot be replaced, since their gaps are stored too. "
                "Build new ones with Events.from_times, or use events.window."
            )


def assembled(kind: type[Kind], **fields: Any) -> Kind:
    """From fields that agree with their layout, unchecked."""
    defaults = {field.name: field.default for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    return object.__new__(kind)._replace(**defaults | fields)


def _agrees(events: Series) -> Array:
    """Whether the layout is that of the other fields, up to their rounding."""
    layout = events.layout
    if np.shape(events.times) != layout.gaps.shape or np.shape(events.count) != layout.gaps.shape[:-1]:
        return False
    xp = module_of(events)
    times, count, start, end = map(xp.asarray, (events.times, events.count, events.start, events.end))
    rounding = 4 * np.finfo(layout.gaps.dtype).eps * (abs(start) + abs(end))
    live = np.arange(times.shape[-1]) < count[..., None]
    moved = abs(times - start[..., None] - xp.asarray(layout.elapsed)) > rounding[..., None]
    fine = (xp.asarray(layout.weights).sum(axis=-1) == count) & ~(
        abs(end - start - xp.asarray(layout.duration)) > rounding
    )
    if events.history is not None:
        fine &= abs(xp.asarray(events.history.end) - start) <= rounding
    return xp.all(fine) & ~xp.any(live & moved)


def labels_of(data: Pytree) -> dict[str, Any]:
    """The static fields that describe the data and enter no computation."""
    static = {field.name for field in dataclasses.fields(data) if field.metadata.get("static")}  # type: ignore[arg-type]
    return {name: getattr(data, name) for name in _NO_LABELS if name in static}


def unlabelled(data: Data) -> Data:
    """Without the labels, which would compile the same code again for each data set."""
    return data._replace(**{name: _NO_LABELS[name] for name in labels_of(data)})


def exact_end(events: Series) -> float:
    """The end of the window in float64."""
    return float(events.end) if events.end.dtype == np.float64 else float(events.start) + float(events.layout.duration)


def exact_times(events: Series) -> np.ndarray:
    """The times in float64. In float32 the gaps are far more precise than the times."""
    if events.times.dtype == np.float64:
        return np.array(np.asarray(events.times)[: int(events.count)])
    elapsed = np.cumsum(np.asarray(events.layout.gaps, np.float64)[: int(events.count)])
    return np.minimum(float(events.start) + elapsed, exact_end(events))


def columns_of(events: Series) -> dict[str, Array]:
    """All that is known of each event, without padding."""
    extras = {name: leaf for name in EXTRAS if (leaf := getattr(events, name)) is not None}
    return {"times": exact_times(events)} | {
        name: np.asarray(leaf)[: int(events.count)] for name, leaf in extras.items()
    }


def columns_with_history(events: Series) -> dict[str, Array]:
    """`columns_of` the history and then the events. Rounding never moves history into the window."""
    if events.history is None:
        return columns_of(events)
    past = columns_of(events.history)
    past["times"] = np.minimum(past["times"], np.nextafter(float(events.start), -np.inf))
    return {name: np.concatenate([past[name], column]) for name, column in columns_of(events).items()}


def as_one(events: Kind) -> Kind:
    """The events and their history as one series, without labels."""
    if events.history is None:
        return unlabelled(events)
    return from_columns(type(events), columns_with_history(events), float(events.history.start), exact_end(events))


def checked_times(times: Any, start: Any, end: Any) -> tuple[np.ndarray, float, float]:
    """Finite times in a window that is not empty."""
    values, first, last = (
        as_finite(times, "times", 1),
        float(as_finite(start, "start", 0)),
        float(as_finite(end, "end", 0)),
    )
    if last <= first:
        raise InputError(f"The window is empty: end ({last:g}) must be after start ({first:g}).")
    if values.size and values.min() < first:
        raise InputError(f"An event at {values.min():g} is before start={first:g}. Move start or use history=.")
    if values.size and values.max() > last:
        raise InputError(f"An event at {values.max():g} is after end={last:g}. Move end or drop the event.")
    return values, first, last


def from_columns(kind: type[Kind], columns: dict[str, Array], start: float, end: float, history: Any = None) -> Kind:
    """The inverse of `columns_of`, without labels. The rows may be in any order."""
    times, start, end = checked_times(columns["times"], start, end)
    order = np.argsort(times, kind="stable")
    times, types = times[order], {"marks": np.float64, "locations": np.float64, "group": np.int32}
    extras: dict[str, Any] = {
        name: np.asarray(columns[name], types[name])[order] if name in columns else None for name in EXTRAS
    }
    return assembled(
        kind,
        times=times,
        count=np.int32(times.size),
        start=np.float64(start),
        end=np.float64(end),
        history=history,
        outcome=np.int32(Outcome.COMPLETE),
        layout=Layout.of(times, start, end),
        **extras,
    )


def no_history(events: Kind) -> Kind:
    """A history without events."""
    empty = {name: column[:0] for name, column in columns_of(events).items()}
    return from_columns(type(events), empty, np.nextafter(float(events.start), -np.inf), float(events.start))


def live_rows(events: Series) -> Array:
    """Which entries of `times` are events, and not padding."""
    count = events.count[..., None] if np.ndim(events.times) > np.ndim(events.count) else events.count.sum()
    return np.arange(events.times.shape[-1]) < count


def padded(events: Kind, rows: int) -> Kind:
    """`Events.pad`."""
    if rows < np.max(events.count):
        raise InputError(f"Cannot hold {np.max(events.count)} events in {rows} rows. Ask for more rows.")
    axis = np.ndim(events.count)

    def resize(leaf: Array | None, repeat: bool) -> np.ndarray | None:
        if leaf is None:
            return None
        kept = np.asarray(leaf)[(slice(None),) * axis + (slice(rows),)]
        widths = [(0, rows - size if index == axis else 0) for index, size in enumerate(kept.shape)]
        return np.pad(kept, widths, mode="edge") if repeat and kept.size else np.pad(kept, widths)

    repeated = {name: resize(getattr(events, name), True) for name in ("times", *EXTRAS)}
    old = events.layout
    elapsed = repeated["times"] if old.elapsed is events.times else resize(old.elapsed, True)
    if not events.times.shape[-1]:
        repeated["times"] = repeated["times"] + np.asarray(events.start)[..., None]
    layout = old._replace(elapsed=elapsed, gaps=resize(old.gaps, False), weights=resize(old.weights, False))
    return events._replace(**repeated, layout=layout.with_lanes(np.asarray(events.count)))


def windowed(events: Kind, start: float | None = None, end: float | None = None) -> Kind:
    """`Events.window`."""
    own_start, own_end = float(events.start), exact_end(events)
    first, last = own_start if start is None else start, own_end if end is None else end
    if first < own_start or last > own_end:
        raise InputError(f"[{first:g}, {last:g}] reaches outside the observed [{own_start:g}, {own_end:g}].")
    columns = columns_with_history(events)

    def between(keep: np.ndarray, low: float, high: float, history: Kind | None = None) -> Kind:
        return from_columns(type(events), {name: column[keep] for name, column in columns.items()}, low, high, history)

    times = columns["times"]
    history = between(times < first, times[0], first) if (times < first).any() else None
    inside = between((times >= first) & (times <= last), first, last, history)
    return inside._replace(outcome=np.int32(events.outcome), **labels_of(events))


def in_groups(data: Data, names: tuple[str, ...]) -> Data:
    """The data with their groups in the order of `names`. Events may lack some of those."""
    given: Any = data
    where = positions(given.groups, names)
    order = np.argsort(where)
    sizes = None if given.population is None or len(where) < len(names) else np.asarray(given.population)[order]
    if hasattr(given, "values"):
        if lacking := [name for name in names if name not in given.groups]:
            raise InputError(f"The counts lack the group {lacking[0]!r}. Add it, as unreported if need be.")
        return with_tables(given, lambda table: np.asarray(table)[..., order])._replace(population=sizes, groups=names)

    def moved(series: Series) -> Any:
        return series._replace(group=where[np.asarray(series.group)], history=series.history and moved(series.history))

    return moved(given)._replace(groups=names, population=None if sizes is None else tuple(sizes.tolist()))


def counted_from(events: Kind, origin: str) -> Kind:
    """The same dates, as times since another origin."""
    shift = float(clock.from_dates(str(events.origin), events.time_unit, origin))

    def moved(series: Kind) -> Kind:
        times = {name: np.add(getattr(series, name), shift, dtype=float) for name in ("times", "start", "end")}
        history: Any = series.history
        return series._replace(**times, history=history and moved(history))

    return moved(events if events.times.dtype == np.float64 else windowed(events))._replace(origin=origin)


def in_periods(counts: Data, periods: slice) -> Data:
    """Some consecutive periods of `Counts`."""
    given: Any = counts
    first, last, _ = periods.indices(len(given.values))
    return with_tables(given, lambda table: table[first:last])._replace(edges=given.edges[first : last + 1])


def with_tables(counts: Data, change: Callable[[Array], Array]) -> Data:
    """`Counts` with a change to each array that has periods on its first axis, and any groups on its last."""
    tables = {name: getattr(counts, name) for name in ("values", "reports", "imported", "completeness", "further")}
    return counts._replace(**jax.tree.map(change, tables))
