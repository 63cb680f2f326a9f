"""Numbers of cases in consecutive periods."""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from recjax.core import Array, Pytree, as_finite, as_numbers, is_traced, static
from recjax.data import clock
from recjax.data.events import Events
from recjax.data.groups import checked_names, checked_population
from recjax.data.series import in_groups, live_rows, with_tables
from recjax.data.streams import Stream, each_alone, joined, position
from recjax.data.triangles import latest_reports, widened
from recjax.errors import InputError

MAX_SPREAD = 50_000_000


class Counts(Pytree):
    """Cases per period, where NaN means unreported. Build one with `Counts.from_bins`.

    Attributes:
        edges: Shape (periods + 1,). Period i is [edges[i], edges[i + 1]).
        values: Shape (periods,), or (periods, groups). After `Counts.stack` every array has a first axis of series.
        time_unit, origin: The unit of the edges, and the ISO date of time zero; either may be None.
        notes: What `recjax.read` found, one sentence each.
        line_list: Whether the counts were made from a table with one row for each case.
        groups: The names of the places, ages or other types of case; or None.
        population: The size of each group, or without groups one number; or None.
        total_name: The label of the groups' total, such as "US", if the table had one; it is not among the groups.
        reports: The reporting triangle, of shape (periods, delays), and then groups; or None. Reports come once a
            period, and entry [t, d] is the count of period t as it stood at the d-th report after it began. It is NaN
            where there was no such report, or none yet. The last one of each period is in `values`.
        imported: Cases that were infected elsewhere, with the shape of `values`, which leaves them out; or None.
        known_at: The time of the latest report, if it is known.
        streams: The names of the streams, or None. The tables above are those of the first; see `stream`.
    """

    edges: Array
    values: Array
    time_unit: str | None = static(None)
    origin: str | None = static(None)
    notes: tuple[str, ...] = static(())
    line_list: bool = static(False)
    groups: tuple[str, ...] | None = static(None)
    population: Array | None = None
    total_name: str | None = static(None)
    reports: Array | None = None
    imported: Array | None = None
    known_at: Array | None = None
    completeness: Array | None = None  # the engine's summary of `reports`; not promised
    streams: tuple[str, ...] | None = static(None)
    further: tuple[Stream, ...] | None = None  # the streams after the first; not promised

    @classmethod
    def from_bins(
        cls,
        edges: ArrayLike,
        values: ArrayLike,
        *,
        time_unit: str | None = None,
        origin: object = None,
        notes: Sequence[str] = (),
        line_list: bool = False,
        groups: Sequence[Any] | None = None,
        population: Any = None,
        total_name: str | None = None,
        reports: ArrayLike | None = None,
        imported: ArrayLike | None = None,
        known_at: float | None = None,
    ) -> Counts:
        """Check periods and their counts, on the host. `groups` names the columns, which are otherwise numbered.

        `values` may be traced. Those that are no counts then make the likelihood NaN.

        >>> Counts.from_bins([0, 7, 14, 21], [3, float("nan"), 5]).total
        8
        """
        traced = jnp.asarray(values, float) if is_traced(values) else None
        bounds, cases = (
            as_finite(edges, "edges", 1),
            as_numbers(values, "values") if traced is None else np.zeros(traced.shape),
        )
        if cases.ndim not in (1, 2) or not cases.size or bounds.size != len(cases) + 1:
            raise InputError(
                f"Give one more edge than values; got {bounds.size} edges and values of shape {cases.shape}."
            )
        names = None
        if cases.ndim == 2 or groups is not None:
            names = checked_names(range(cases.shape[1]) if groups is None else groups)
            if cases.shape[1:] != (len(names),):
                raise InputError(f"values must have a column for each of the {len(names)} groups; got {cases.shape}.")
        falling = np.flatnonzero(np.diff(bounds) <= 0)
        if falling.size:
            raise InputError(f"edges must rise, but edges[{falling[0] + 1}] is {bounds[falling[0] + 1]:g}. Sort them.")
        _check_whole(cases, "values")
        sizes = None if population is None else checked_population(population, names)
        if sizes is not None and np.any(cases > sizes):
            raise InputError(
                "A count exceeds its population. Give the population in people, not in thousands or shares."
            )
        if total_name is not None and (names is None or str(total_name) in names):
            raise InputError(f"total_name must label the sum of the groups, and be none of them; got {total_name!r}.")
        time_unit, origin = clock.checked_clock(time_unit, origin)
        total_name = None if total_name is None else str(total_name)
        held = cases if traced is None else jnp.where((traced < 0) | (traced % 1 > 0), jnp.inf, traced)
        labels = time_unit, origin, tuple(notes), bool(line_list), names, sizes, total_name
        latest = None if known_at is None else as_finite(known_at, "known_at", 0)
        return cls(bounds, held, *labels, _checked_reports(reports, held), _checked_imported(imported, held), latest)

    @classmethod
    def from_streams(cls, streams: Mapping[str, Counts], proportions: Sequence[str] = ()) -> Counts:
        """Several observations of one epidemic, by name. Each is unreported in the periods and groups that it lacks.

        Args:
            streams: The first sets the groups and the scale. No other may lead it by more than a period.
            proportions: The names of those that hold proportions, given as counts per million.

        >>> cases, deaths = Counts.from_bins([0, 7, 14], [30, 50]), Counts.from_bins([7, 14, 21], [2, 4])
        >>> Counts.from_streams({"cases": cases, "deaths": deaths}).stream("deaths").values.tolist()
        [nan, 2.0, 4.0]
        """
        given = list(streams.values()) if isinstance(streams, Mapping) else []
        if not given or not all(isinstance(one, Counts) and one.edges.ndim == 1 and not one.further for one in given):
            raise InputError("Give a dictionary from names to Counts, each a single series of one stream.")
        return joined(streams, [proportions] if isinstance(proportions, str) else proportions)

    def stream(self, name: str) -> Counts:
        """One stream alone. A proportion comes as a count per million."""
        return each_alone(self)[position(name, self.streams)]

    @classmethod
    def stack(cls, series: Sequence[Counts]) -> Counts:
        """Independent series on a first axis, for one fit to them all or for `jax.vmap`.

        They are put on the earliest one's clock, and shorter ones gain unreported periods at their end.

        >>> Counts.stack([Counts.from_bins([0, 7], [3]), Counts.from_bins([0, 7, 14], [1, 5])]).values.tolist()
        [[3.0, nan], [1.0, 5.0]]
        """
        if not series or not all(isinstance(one, Counts) and np.ndim(one.edges) == 1 for one in series):
            raise InputError("Give a list of one or more Counts, each a single series.")
        names = series[0].groups
        series = [in_groups(one, names) if names and set(one.groups or ()) == set(names) else one for one in series]
        optional = operator.attrgetter("origin", "population", "reports", "imported", "known_at")
        if (
            len({(one.time_unit, one.groups, one.streams, *(item is None for item in optional(one))) for one in series})
            > 1
        ):
            raise InputError(
                "The series differ in their time unit, groups or streams, or only some have dates, a population, "
                "reports or imported cases. Make them alike first."
            )
        if series[0].reports is not None:
            delays = max(np.asarray(one.reports).shape[1] for one in series)
            series = [one._replace(reports=widened(np.asarray(one.reports), delays)) for one in series]
        labels = {"notes": (), "line_list": any(one.line_list for one in series), "total_name": series[0].total_name}
        if series[0].origin is not None:
            earliest = min((str(one.origin) for one in series), key=np.datetime64)
            series = [with_origin(one, earliest) for one in series]
        longest = max(len(one.values) for one in series)
        return jax.tree.map(
            lambda *leaves: np.stack(leaves), *(padded(one, longest)._replace(**labels) for one in series)
        )

    def unstack(self) -> list[Counts]:
        """Each series of stacked counts, with its padding."""
        if np.ndim(self.edges) == 1:
            return [self]
        return [jax.tree.map(operator.itemgetter(index), self) for index in range(len(self.edges))]

    @classmethod
    def from_events(cls, events: Events, edges: ArrayLike) -> Counts:
        """Count one series of events in periods that lie inside its window. The last period includes its end.

        If the events are traced, a period that is not wholly inside their window is unreported.
        """
        bounds = as_finite(edges, "edges", 1)
        empty = cls.from_bins(bounds, np.zeros(max(bounds.size - 1, 0)))
        labels = {"time_unit": events.time_unit, "origin": events.origin, "line_list": events.resolution is not None}
        sizes, size = events.population and np.array(events.population), len(events.groups or ())
        empty = empty._replace(groups=events.groups, population=sizes, **labels)
        if is_traced(events):
            return empty._replace(values=_counted(events, bounds, size))
        if events.truncated:
            raise InputError("This simulation did not reach its end, so its later counts would be false zeros.")
        as_stored = bounds.astype(events.times.dtype)
        if as_stored[0] < events.start or as_stored[-1] > events.end:
            raise InputError("edges reach outside the events' window, where nothing was observed. Narrow them.")
        times = events.to_numpy()
        values = np.histogram(times, bounds)[0].astype(np.float64)
        if size:
            values = np.histogram2d(times, np.asarray(events.group)[: len(times)], [bounds, np.arange(size + 1)])[0]
        return empty._replace(values=values)

    @property
    def start(self) -> Array:
        """The start of the first period."""
        return self.edges[..., 0]

    @property
    def end(self) -> Array:
        """The end of the last period."""
        return self.edges[..., -1]

    @property
    def reported(self) -> Array:
        """Which periods have a count."""
        return self.values == self.values

    @property
    def total(self) -> int:
        """The number of reported cases."""
        return int(np.nansum(np.asarray(self.values, np.float64)))

    def spread(self, seed: int = 0) -> Events:
        """The paper's method: place each case uniformly at random in its period, and read unreported as zero."""
        if np.ndim(self.edges) > 1:
            raise InputError("Spreading takes one series of counts. Spread each, and fit the list of Events.")
        if self.total > MAX_SPREAD:
            raise InputError(f"{self.total:,} cases are too many to spread (limit {MAX_SPREAD:,}). Fit the counts.")
        edges = np.asarray(self.edges, np.float64)
        cell = np.repeat(np.arange(self.values.size), np.nan_to_num(np.ravel(self.values)).astype(np.int64))
        period, group = np.divmod(cell, len(self.groups or [None]))
        times = edges[period] + np.random.default_rng(seed).random(period.size) * np.diff(edges)[period]
        labels: dict[str, Any] = {"time_unit": self.time_unit, "origin": self.origin, "notes": self.notes}
        if self.groups:
            labels |= {"group": np.array(self.groups)[group], "groups": self.groups, "population": self.population}
        return Events.from_times(times, edges[0], edges[-1], **labels)

    def dates(self, times: ArrayLike | None = None) -> np.ndarray:
        """The edges, or any other `times`, as `datetime64`. Needs `origin`."""
        return clock.to_dates(self.edges if times is None else times, self.time_unit, self.origin)

    def __repr__(self) -> str:
        if is_traced(self) or not hasattr(self.values, "shape"):
            return "Counts(traced)"
        groups = f" and {len(self.groups)} groups" if self.groups else ""
        groups += f", the first of {len(self.streams)} streams" if self.streams and self.further else ""
        periods = " series of ".join(map(str, np.shape(np.diff(self.edges))))
        return f"Counts({self.total} in {periods} periods{groups}, {int(np.sum(~self.reported))} unreported)"


def _check_whole(cases: np.ndarray, name: str) -> None:
    bad = np.argwhere(~np.isnan(cases) & (np.isinf(cases) | (cases < 0) | (cases != np.round(cases))))
    if bad.size:
        found = f"{name}{bad[0].tolist()} is {cases[tuple(bad[0])]:g}"
        raise InputError(f"{found}. Give whole numbers from 0, or NaN if unreported.")


def _checked_imported(imported: Any, values: Array) -> Array | None:
    if imported is None:
        return None
    if not is_traced(imported):
        _check_whole(imported := as_numbers(imported, "imported"), "imported")
    if imported.shape != values.shape:
        raise InputError(f"imported must have the shape of values, {values.shape}; got {imported.shape}.")
    return imported * 1.0


def _checked_reports(reports: Any, values: Array) -> Array | None:
    if reports is None:
        return None
    if not is_traced(reports):
        _check_whole(reports := as_numbers(reports, "reports"), "reports")
    if reports.ndim != values.ndim + 1 or not reports.size or reports[:, 0].shape != values.shape:
        raise InputError(
            f"reports must have the shape of values, {values.shape}, with a second axis for the delays; "
            f"got {reports.shape}."
        )
    if not is_traced((reports, values)):
        last = latest_reports(reports)
        if (wrong := np.argwhere(~np.isnan(last) & (last != values))).size:
            at = tuple(wrong[0])
            raise InputError(
                f"values{wrong[0].tolist()} is {values[at]:g}, but its last entry in reports is {last[at]:g}. Give "
                "reports as running totals over the delays, with NaN for those still to come."
            )
    return reports * 1.0


def _counted(events: Events, edges: np.ndarray, groups: int) -> Array:
    period = jnp.minimum(jnp.searchsorted(edges, events.times, side="right"), len(edges) - 1) - 1
    inside = live_rows(events) & (events.times >= edges[0]) & (events.times <= edges[-1])
    values = jnp.zeros((len(edges) - 1, max(groups, 1))).at[period, events.group if groups else 0].add(1.0 * inside)
    values = jnp.where(((edges[:-1] >= events.start) & (edges[1:] <= events.end))[:, None], values, jnp.nan)
    return values if groups else values[:, 0]


def padded(counts: Counts, length: int) -> Counts:
    """With unreported periods of the typical width added, up to this number. On the host."""
    edges, axis = np.asarray(counts.edges), np.ndim(counts.edges) - 1
    extra = length - counts.values.shape[axis]
    later = edges[..., -1:] + np.median(np.diff(edges), axis=-1, keepdims=True) * np.arange(1, extra + 1)

    def longer(table: Array) -> np.ndarray:
        widths = [(0, extra * (index == axis)) for index in range(table.ndim)]
        return np.pad(np.asarray(table, np.float64), widths, constant_values=np.nan)

    return with_tables(counts, longer)._replace(edges=np.concatenate([edges, later], axis=-1))


def with_origin(counts: Counts, origin: str) -> Counts:
    """The same dates, as times since another origin."""
    if counts.origin == origin:
        return counts
    edges = clock.from_dates(counts.dates(), counts.time_unit, origin)
    latest = None if counts.known_at is None else counts.known_at + edges[0] - counts.edges[0]
    return counts._replace(edges=edges, origin=origin, known_at=latest)


def as_table(counts: Counts) -> tuple[Array, Array]:
    """The periods of all series: their widths as a column, and their values with a column for each group."""
    widths = (counts.edges[..., 1:] - counts.edges[..., :-1]).reshape(-1, 1)
    return widths, counts.values.reshape(len(widths), -1)


def has_groups(counts: Counts) -> bool:
    """Whether the values have an axis of groups. Unlike `counts.groups`, it holds without labels too."""
    return np.ndim(counts.values) > np.ndim(counts.edges)


def known_edges(counts: Counts) -> np.ndarray:
    """The edges, for a choice of the model's terms that cannot wait for a trace to run."""
    if is_traced(counts.edges):
        raise InputError(
            "The default terms of the model depend on the length of the periods, whose edges are traced here. Give a "
            "model with its own Transmission and Reporting, such as the model of a fit to like counts; or trace only "
            "the values, with Counts.from_bins(edges, values) inside your function."
        )
    return np.asarray(counts.edges, np.float64)
