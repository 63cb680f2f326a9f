"""Columns that look like report dates or imported cases, although no option names them."""

import numpy as np

from recjax.errors import InputError
from recjax.reading.notes import Notes, literal, quoted
from recjax.reading.options import Options
from recjax.reading.periods.timeline import Timeline, from_column
from recjax.reading.roles import names
from recjax.reading.table import spellings
from recjax.reading.table.cells import Column, Table
from recjax.reading.table.filters import is_chosen


def moments(column: Column, table: Table, options: Options) -> np.ndarray:
    """The time in each row, or NaN where none can be read."""
    test = spellings.split_date if column.holds == "date" else spellings.is_number
    found, readable = np.full(len(column.rows), np.nan), np.array([bool(test(text)) for text in column.texts])
    try:
        if (keep := readable[column.codes]).any():
            found[keep] = from_column(column.take(keep), table, options, Notes())[0].values
    except InputError:
        pass
    return found


def follows(column: Column, times: np.ndarray, table: Table, options: Options) -> bool:
    """Whether a column is mostly on or after these times, and varies against them as report dates do."""
    named = names.is_report(column.name)
    if names.is_later_event(column.name) or (names.side(column.name) and not named):
        return False
    later = moments(column, table, options)
    both = ~np.isnan(later - times)
    times, later = times[both], later[both]
    if both.mean() < 0.5 - 0.4 * named or np.ptp(later) == 0 or np.ptp(later - times) == 0:
        return False
    # The week or month that holds a date follows from that date, and a report does not.
    order = np.argsort(times, kind="stable")
    free = ((np.diff(times[order]) == 0) & (np.diff(later[order]) != 0)).any()
    return bool((free or named) and np.mean(later >= times) >= 0.9 - 0.15 * named and np.mean(later > times) > 0.05)


def advice(name: str, counts: bool = True) -> str:
    """The options that read a column of report dates."""
    if not counts:
        return f"set reported={literal(name)}"
    return f"set versions={literal(name)} if rows restate the counts, or set reported={literal(name)} if they add cases"


def note_unused(table: Table, timeline: Timeline, used: set[str], counts: bool, options: Options, notes: Notes) -> None:
    """Offer the columns that a reading of counts has passed over."""
    others = table.without(used).columns
    if not (options.reported or options.versions):
        if timeline.dated:
            found = [c for c in others if c.holds == "date" or (c.holds == "number" and names.is_report_date(c.name))]
        else:
            found = [column for column in others if column.holds == "number" and names.is_report(column.name)]
        found.sort(key=lambda column: not names.is_report(column.name))
        if late := next((column for column in found if follows(column, timeline.values, table, options)), None):
            notes.warn(
                f"{quoted(late.name)} looks like the time of each report, so the latest counts may be incomplete; "
                f"to allow for that, {advice(late.name, counts)}."
                + " A sum over versions counts each case several times."
                * (options.repeated == "sum")
            )
    for column in others if options.imported is None else ():
        marked = column.holds == "text" and len(column.texts) < 10 and column.matches("imported").any()
        flagged = names.is_imported(column.name) and column.holds not in ("date", "nothing")
        if (marked or flagged) and (column.holds == "number" or not counts) and not is_chosen(column, table, options):
            notes.append(
                f"{quoted(column.name)} may tell imported cases; to keep them apart from local ones, "
                f"set imported={literal(column.name)}."
            )
