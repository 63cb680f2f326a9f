"""Further streams of counts that observe the same epidemic, such as deaths beside cases. `Counts` holds them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from recjax.core import Array, Pytree, static
from recjax.core.compiling import array_module
from recjax.data import clock
from recjax.errors import InputError, first_few

PER = 1_000_000  # a proportion is held as a count in so many


class Stream(Pytree):
    """The tables of a further stream, which have the periods and groups of the first. See `Counts` for each."""

    values: Array
    reports: Array | None = None
    completeness: Array | None = None
    proportion: bool = static(False)


def each_alone(counts: Any) -> list[Any]:
    """Every stream as `Counts` of its own, in order."""
    first, names = counts._replace(further=None), counts.streams or [None] * (1 + len(counts.further or ()))
    found = [first]
    for one in counts.further or ():
        own = {"values": one.values, "reports": one.reports, "completeness": one.completeness, "imported": None}
        found.append(first._replace(**own, population=None if one.proportion else first.population))
    return [one._replace(streams=name and (name,)) for one, name in zip(found, names, strict=True)]


def together(counts: Any, alone: Sequence[Any]) -> Any:
    """The inverse of `each_alone`, after a change to each that keeps their periods alike."""
    further = tuple(
        Stream(one.values, one.reports, one.completeness, old.proportion)
        for one, old in zip(alone[1:], counts.further or (), strict=True)
    )
    return alone[0]._replace(streams=counts.streams, further=further or None)


def position(name: object, names: Sequence[str] | None) -> int:
    """That of a stream among `names`."""
    if name not in (names or ()):
        known = f"Choose from {first_few(list(names))}." if names else "Read the data with stream=."
        raise InputError(f"There is no stream {name!r}. {known}")
    return list(names or ()).index(str(name))


def joined(streams: Mapping[str, Any], proportions: Sequence[str]) -> Any:
    """`Counts.from_streams`."""
    (name, first), *rest = streams.items()
    for each in proportions:
        if not position(each, list(streams)):
            raise InputError(f"The first stream sets the scale of the epidemic, so {name!r} must hold counts.")
    if len({(one.time_unit, one.origin is None, one.groups is None) for one in streams.values()}) > 1:
        raise InputError("The streams must be alike in their unit of time, and all or none must have dates or groups.")
    own = [
        one.edges if one.origin == first.origin else clock.from_dates(one.dates(), first.time_unit, first.origin)
        for one in streams.values()
    ]
    edges = np.unique(np.concatenate(own))
    notes = [note for one in streams.values() for note in one.notes]

    def laid(table: Array | None, index: int, groups: tuple[str, ...] | None) -> Array | None:
        if table is None:
            return None
        xp, before = array_module(table), int(np.searchsorted(edges, own[index][0]))
        if not np.array_equal(edges[before : before + len(own[index])], own[index]):
            raise InputError("The streams must share their periods, such as weeks that end on one day. Set period=.")
        widths = [(before, len(edges) - 1 - before - len(table)), *[(0, 0)] * (table.ndim - 1)]
        if groups is None:
            return xp.pad(table, widths, constant_values=np.nan)
        columns = [groups.index(group) if group in groups else -1 for group in first.groups]
        return xp.pad(table, [*widths[:-1], (0, 1)], constant_values=np.nan)[..., np.array(columns)]

    further = []
    for index, (title, one) in enumerate(rest, 1):
        if one.imported is not None and np.nansum(one.imported):
            raise InputError(f"Only the first stream keeps imported cases apart. Add those of {title!r} to its counts.")
        if lost := [group for group in one.groups or () if group not in (*first.groups, first.total_name)]:
            notes.append(f"Warning: Left out {first_few(list(map(repr, lost)))} of {title!r}, which {name!r} lacks.")
        values, reports = (laid(table, index, one.groups) for table in (one.values, one.reports))
        further.append(Stream(values, reports, proportion=title in proportions))
    tables_of_first = {key: laid(getattr(first, key), 0, first.groups) for key in ("values", "reports", "imported")}
    labels = {"streams": tuple(map(str, streams)), "notes": tuple(dict.fromkeys(notes))}
    return first._replace(edges=edges, further=tuple(further) or None, **tables_of_first, **labels)
