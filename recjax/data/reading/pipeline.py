"""The steps of `read`, in order."""

from recjax.data.counts import Counts
from recjax.data.events import Events
from recjax.data.reading import counts, events, files, header, layout, rows
from recjax.data.reading.notes import Notes
from recjax.data.reading.options import Options
from recjax.data.reading.timeline import read_timeline
from recjax.errors import InputError


def load(source: object, options: Options) -> Events | Counts:
    """Read a source, and say in the result's notes how."""
    notes = Notes()
    table = header.with_header(files.open_table(source, options, notes), notes)
    # Columns are chosen before rows, so that a filter cannot change the choice.
    roles = layout.time_columns(table, options)
    table = rows.select(table, options, notes)
    table = table.take(rows.with_times(table, [table.find(name, "time") for name in roles.values()], notes))
    timeline = read_timeline(table, roles, options, notes)
    column = layout.count_column(table, timeline, options, notes)
    if column is not None:
        return counts.from_table(table, column, timeline, options, notes)
    _refuse("needs a column of counts, so set count=", cumulative=options.cumulative, blank=options.blank == "zero")
    if options.wants_events or not (timeline.grain or options.period or options.kind):
        _refuse("applies to counts, so set period=", absent=options.absent)
        return events.to_events(table, timeline, options, notes)
    _refuse("would merge separate cases of a line list, so set count= or kind=events", repeated=options.repeated)
    return counts.from_line_list(table, timeline, options, notes)


def _refuse(reason: str, **given: object) -> None:
    """An option that would have no effect shows that the table was not read as the caller expects."""
    for name, value in given.items():
        if value:
            raise InputError(f"Each row was read as one case, but {name} {reason}, or leave it out.")
