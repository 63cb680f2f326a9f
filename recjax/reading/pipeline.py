"""The steps of `read`, in order."""

import dataclasses
import functools

import numpy as np
import pandas as pd

from recjax.data import Counts, Events
from recjax.errors import InputError
from recjax.reading import as_arrivals, as_counts, as_events, as_groups, sequences, streams
from recjax.reading.arrivals import hints, known
from recjax.reading.bytes import files
from recjax.reading.groups import labels, populations
from recjax.reading.notes import Notes, counted, literal
from recjax.reading.options import Options
from recjax.reading.periods import gaps
from recjax.reading.periods.timeline import Timeline, check_ends, check_strays, read_timeline
from recjax.reading.records import Records
from recjax.reading.roles import columns, unused
from recjax.reading.table import header, numbers, quoting, rows, turning
from recjax.reading.table.cells import Table
from recjax.reading.totals.series import cases_in


def load(source: object, options: Options) -> Events | Counts:
    """Read a source, and say in the result's notes how."""
    notes = Notes()
    try:
        table = header.with_header(files.open_table(source, options, notes), notes)
        options = sequences.implied(table, dataclasses.replace(options, titles=tuple(table.names)))
        if any(table.get(name) and not name.isdecimal() for name in (*options.columns, *options.where)):
            notes.unsure = ()  # the caller knows that row for the header
        if "nil" not in map(str.lower, options.unreported or ()):
            table = dataclasses.replace(table, columns=[numbers.with_zeros(column) for column in table.columns])
        table, options = turning.turned(table, options, notes)
        table = quoting.guarded(table, options)
        if isinstance(options.time, dict) and "gap" in options.time:
            table = gaps.added_up(table, options.time["gap"], options, notes)
            options = dataclasses.replace(options, time={"date": table.names[-1]}, count=False, date_format="number")
        if options.stream:
            data: Events | Counts = streams.from_table(table, options, notes, functools.partial(_from_table, source))
        else:
            data = _from_table(source, table, options, notes)
    except InputError as error:
        message = quoting.without_names(str(error), notes.unsure)
        raise InputError(message) if message != str(error) else error from None
    if any(notes.unsure):
        data = data._replace(notes=tuple(quoting.without_names(note, notes.unsure) for note in data.notes))
    return data


def _from_table(source: object, table: Table, options: Options, notes: Notes) -> Events | Counts:
    keys, sizes = labels.key_columns(table, options), populations.own_column(table, options)
    own = known.own_columns(table, options)
    aside = {*keys, *([sizes] if sizes else []), *sequences.own_columns(table, options).values(), *own.values()}
    aside |= {table.find(options.distinct, "distinct").name} if options.distinct else set()
    version = table.find(own["versions"], "versions") if options.versions else None
    # Columns are chosen before rows, so that a filter cannot change the choice.
    roles = columns.time_columns(table if options.time else _rest(table, aside), options, version)
    whole, table = table, rows.select(table, options, notes)
    needed = {role: name for role, name in roles.items() if role not in ("clock", "hour", "minute", "second")}
    split = groups = arrived = None
    if options.series is not None:
        table, split, options = sequences.split(whole, table.rows, needed, options, notes)
    before = table
    table = table.take(rows.with_times(table, [table.find(name, "time") for name in needed.values()], notes))
    if keys:
        table = table.take(labels.labelled(table, keys, notes))
    lost = ~np.isin(before.rows, table.rows)
    if options.distinct:
        table = table.take(rows.first_of_each(table, options, notes))
    if late := own.get("reported") or own.get("versions"):
        table, arrived = known.select(table, late, options, notes)
    if keys:
        groups = labels.groups_of(table, keys, notes, in_order=table.turned)
    split = split and split._replace(of_row=split.of_row[np.isin(before.rows, table.rows)])
    timeline = read_timeline(table, roles, options, notes)
    check_strays(timeline, options, notes)
    if options.by and groups is None:
        tallies = labels.wide_columns(table.without(own.values()), timeline, options, notes)
    else:
        several = options.imported and table.find(options.imported, "imported").matches(r"[2-9]|[1-9]\d+").any()
        tallies = columns.count_columns(_rest(table, aside), timeline, options, notes, bool(version or several))
    if options.stream and len(tallies) == 1 and (scaled := streams.per_million(tallies[0], table, options, notes)):
        table, tallies = scaled, [scaled.find(tallies[0].name, "stream")]
        options = dataclasses.replace(options, population=None, cumulative=False)
    reports = arrived and known.reports_of(arrived, timeline, tallies, options, notes)
    lost[lost] = ~rows.named_totals(before, lost)
    if lost.any() and (cases := cases_in(before, lost, tallies, options)) > 0:
        notes.warn(f"The rows that were left out hold {counted(cases, 'case')}.")
    timeline = _as_resampled(source, timeline, notes) if tallies else timeline
    records = Records(table, timeline, groups, {*aside, *timeline.columns, *(column.name for column in tallies)})
    if not tallies:
        if split is None:  # with reports, it is they that end the window
            check_ends(timeline, ("start",) if reports else ("start", "end"))
        data = _from_cases(records, split, reports, options, notes)
    elif own:
        data = as_arrivals.from_table(as_counts.periods_of(records, tallies, options, notes), reports, options, notes)
    else:
        data = as_groups.from_table(as_counts.periods_of(records, tallies, options, notes), options, notes)
    if isinstance(data, Counts):
        hints.note_unused(table, timeline, records.used, bool(tallies), options, notes := Notes(data.notes))
        data = dataclasses.replace(data, notes=tuple(notes))
    if options.population is None:
        return data
    return populations.added(data, records, reports.moments if reports else None, options)


def _rest(table: Table, aside: set[str]) -> Table:
    """The columns that may hold times and counts."""
    if not (rest := table.without(aside)).columns:
        raise InputError("The columns that the options name leave no column for the times. Change them.")
    return rest


def _from_cases(
    records: Records, split: sequences.Split | None, reports: known.Reports | None, options: Options, notes: Notes
) -> Events | Counts:
    """Read a table in which each row is one case."""
    timeline, groups = records.timeline, records.groups
    of_counts = {name: getattr(options, name) for name in ("cumulative", "unreported", "negative")}
    _refuse("needs a column of counts, so set count=", **of_counts, blank=options.blank == "zero")
    if groups is not None:
        notes.append(labels.described(groups.names, groups.columns))
    gaps.check(timeline, split and split.of_row, options, notes)
    unused.check_cases(records, options, notes)
    if options.wants_events or not (timeline.grain or options.period or options.kind or options.arrivals):
        _refuse("applies to counts, so set period=", absent=options.absent)
        unused.check_clock_used(records.table, timeline, options, notes)
        return as_events.to_events(records, split, options, notes)
    _refuse("would merge separate cases of a line list, so set count=", repeated=options.repeated)
    if options.arrivals:
        return as_arrivals.from_line_list(records, reports, options, notes)
    return as_counts.from_line_list(records, options, notes)


def _as_resampled(source: object, timeline: Timeline, notes: Notes) -> Timeline:
    """pandas labels the weeks of `resample("W")` by their last day, and the index keeps that frequency.

    Weeks that end on Monday are rare, so an index of Mondays marks their starts.
    """
    index = getattr(source, "index", None)
    if not isinstance(index, pd.DatetimeIndex) or getattr(index.freq, "weekday", None) in (None, 0):
        return timeline
    if timeline.stated or timeline.columns != [str(index.name or "index")] or timeline.grain != "day":
        return timeline
    start = literal({"start": timeline.columns[0]})
    notes.append(f"The index was read as the last day of each week, as pandas resamples; if not, set time={start}.")
    return dataclasses.replace(timeline, closing=True, stated=True)


def _refuse(reason: str, **given: object) -> None:
    """An option that would have no effect shows that the table was not read as the caller expects."""
    for name, value in given.items():
        if value:
            raise InputError(f"Each row was read as one case, but {name} {reason}, or leave it out.")
