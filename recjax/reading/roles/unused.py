"""Columns that no option names, but which may change what the rows mean."""

from recjax.errors import InputError
from recjax.reading import sequences
from recjax.reading.notes import Notes, counted, listed, literal, quoted
from recjax.reading.options import Options
from recjax.reading.periods.timeline import Timeline
from recjax.reading.records import Records
from recjax.reading.roles import names
from recjax.reading.roles.columns import clock_parts
from recjax.reading.table import quoting
from recjax.reading.table.cells import Column, Table
from recjax.reading.table.rows import repeats

_MOST_KINDS = 20
_FLAG = "0|1|true|false|t|f|yes|no|y|n"


def check_cases(records: Records, options: Options, notes: Notes) -> None:
    """For a table in which each row is one case. `where` settles a column, with `{"not": []}` if all rows stay."""
    table, timeline, groups = records.table, records.timeline, records.groups
    used = records.used | {table.find(name, option).name for option, name in options.extras.items()}
    for column in table.without(used).columns:
        if options.keeps_all(column.name) or column.holds in ("date", "nothing") or len(column.texts) < 2:
            continue
        within = groups is None or groups.split_by(column)
        if within and not options.series and not timeline.grain and len(column.texts) < len(column.rows):
            sequences.check_unnamed(column, timeline, options, notes)
        check_status(column, options, notes)
        if names.is_identifier(column.name):
            _check_repeats(column, table, options)
        if names.is_place(column.name) and column.holds == "text" and within:
            notes.append(f"Cases are pooled over the values of {quoted(column.name)}; where= chooses, by= parts them.")


def check_status(column: Column, options: Options, notes: Notes) -> None:
    """Ask if a column marks rows as no cases. Warn if it sorts them in a way that only the caller can judge."""
    if options.chooses(column.name):
        return
    named = names.is_status(column.name)
    shown = quoting.categories(column)
    if len(column.texts) > _MOST_KINDS and not named and not shown.texts:
        return
    if len(labels := column.distinct()) < 2:
        return
    # A word within free text says nothing of its row.
    terms = [label for label in labels if named or label in shown.texts or len(label.split()) <= 2]
    odd = [label for label in terms if names.is_no_case(label) or names.is_negative(label)]
    title = quoted(column.name)
    every = options.keep_all(column.name)
    if odd:
        spellings = [text for text in column.texts if names.key(text) in map(names.key, odd)]
        raise InputError(
            f"In {title}, {shown.several(odd, 4)} may mark no case. Leave out such rows with "
            f"{shown.advise(options, {'not': spellings}, spellings)}, or {every}."
        )
    kinds = "type" in names.key(column.name) and column.holds == "number"
    if named and not kinds and (column.matches(_FLAG) | column.empty).all():
        raise InputError(f"{title} flags some rows, which may be no cases. Choose rows with where=, or {every}.")
    sorts = named and not kinds and len(labels) <= _MOST_KINDS and len(labels) < max(3, len(column.rows))
    if any(map(names.is_sure, terms)) or (sorts and not column.matches("reviewed|automatic|manual").all()):
        notes.warn(f"All rows were counted, whatever their {title}. Choose with where=, or {every}.")


def _check_repeats(column: Column, table: Table, options: Options) -> None:
    if options.distinct is None and (again := repeats(column, table, options)).any():
        name = literal(column.name)
        apart = f"if each is a sequence of events, set series={name}; " * (options.series is None)
        raise InputError(
            f"Found {counted(again.sum(), 'row')} with the {quoted(column.name)} of an earlier one, first at row "
            f"{column.rows[again][0]}. To count each once, set distinct={name}; {apart}or "
            f"{options.keep_all(column.name)}."
        )


def check_clock_used(table: Table, timeline: Timeline, options: Options, notes: Notes) -> None:
    """Ask about an unused column that gives the events' time of day, unless `time` has listed its columns."""
    parts = clock_parts(table.columns)
    unused = [name for name in parts.values() if name not in timeline.columns]
    if unused and parts["hour"] in timeline.columns and timeline.dated:
        notes.warn(f"{listed(unused)} may hold part of the time of day, which was not used; name it in time=.")
    for column in table.columns if timeline.grain == "day" else ():
        named = names.part(column.name) == "hour" or names.key(column.name) in ("time", "hhmm", "hhmmss", "uhrzeit")
        if column.name not in timeline.columns and (column.holds == "clock" or (named and column.holds == "number")):
            role = "hour" if column.matches(r"[01]?\d|2[0-4]").all() else "clock"
            given = literal({"date": timeline.columns[0], role: column.name}) if len(timeline.columns) == 1 else ""
            doubt = f"{quoted(column.name)} may hold the time of day. To use it, name it in time={given}"
            if given and not isinstance(options.time, dict):
                raise InputError(f"{doubt}; if not, set time={literal({'date': timeline.columns[0]})}.")
            notes.warn(f"{doubt}.")
