"""Columns that look like report dates or imported cases, although no option names them."""

import itertools

import numpy as np
import pandas as pd

from recjax.errors import InputError
from recjax.reading.notes import Notes, listed, literal, quoted
from recjax.reading.options import Options
from recjax.reading.periods.parsing import from_column
from recjax.reading.periods.timeline import Timeline
from recjax.reading.roles import names
from recjax.reading.table import spellings
from recjax.reading.table.cells import Column, Table

is_imported = names.any_of("imported import imports importiert importados importes")
_is_later_event = names.any_of("death died dead discharge discharged recovery recovered outcome burial birth")
_is_report = names.any_of(
    "report reported reporting notified notification confirmation confirmed received entered published publication "
    "asof issue version vintage release revision meldedatum datenstand"
)


def is_report(name: str) -> bool:
    """Whether a name suits a column that says when each row became known."""
    found = names.words(name)
    return (_is_report(name) or {"as", "of"} <= found) and not found & (names.COUNT - {"confirmed"})


def dates_report(column: Column, version: Column | None) -> bool:
    """Whether a column has one date for each version; without versions, one date under the name of a report."""
    if version is None:
        return len(column.texts) == 1 < len(column.rows) and is_report(column.name)
    return len(np.unique(version.codes.astype(np.int64) * len(column.texts) + column.codes)) == len(version.texts)


def several_dates(dates: list[Column], table: Table, options: Options) -> InputError:
    """The question of which column holds the times. It offers another as the reports' if the values suit."""
    question = f"Several columns hold dates: {listed(c.name for c in dates)}. Choose one with time="
    pairs = itertools.permutations(dates[:6], 2) if not (options.arrivals.keys() - {"imported"}) else iter(())
    for time, late in sorted(pairs, key=lambda pair: (is_report(pair[0].name), not is_report(pair[1].name))):
        if not options.wants_events and follows(late, moments(time, table, options), table, options):
            counts = options.count is not False and any(column.holds == "number" for column in table.columns)
            return InputError(
                f"{question}. {quoted(late.name)} looks like the time of each report; if so, with "
                f"time={literal(time.name)}, {advice(late.name, counts)}."
            )
    return InputError(f"{question}.")


def may_date_reports(column: Column) -> bool:
    """Whether a column holds dates, or numbers that may be those of reports."""
    coded = column.holds == "number" and (is_report(column.name) or column.matches(r"[12]\d{7}").all())
    return bool(coded) or (column.holds == "date" and not names.side(column.name))


def refuse_versions(column: Column, period: np.ndarray, values: np.ndarray, table: Table, options: Options) -> None:
    """Versions show in a name; or each covers several periods, whose counts seldom fall from one to the next."""
    if not may_date_reports(column):
        return
    sums = pd.Series(values).groupby([period, moments(column, table, options)]).sum()
    steps, crossed = sums.groupby(level=0).diff(), len(sums) > max(2.5 * len(set(period)), 1.5 * len(column.texts))
    if names.is_version(column.name) or (crossed and ((steps >= 0) & (sums > 2)).sum() > 2 + 4 * (steps < 0).sum()):
        raise InputError(
            f"Rows of one period look like versions in {quoted(column.name)}, so {advice(column.name)}, or "
            f"{options.keep_all(column.name)}."
        )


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
    named = is_report(column.name)
    if (_is_later_event(column.name) or names.side(column.name)) and not named:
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
        found = [column for column in others if column.holds == "number" and is_report(column.name)]
        if timeline.dated:
            found = [c for c in others if c.holds == "date" or (c in found and names.words(c.name) & names.DATE)]
        found.sort(key=lambda column: not is_report(column.name))
        if late := next((column for column in found if follows(column, timeline.values, table, options)), None):
            notes.warn(
                f"{quoted(late.name)} looks like the time of each report, so the latest counts may be incomplete; "
                f"to allow for that, {advice(late.name, counts)}."
                + " A sum over versions counts each case several times."
                * (options.repeated == "sum")
            )
    for column in others if options.imported is None else ():
        marked = column.holds == "text" and len(column.texts) < 10 and column.matches("imported").any()
        flagged = is_imported(column.name) and column.holds not in ("date", "nothing")
        if (marked or flagged) and (column.holds == "number" or not counts) and not options.chooses(column.name):
            notes.append(
                f"{quoted(column.name)} may tell imported cases; to keep them apart from local ones, "
                f"set imported={literal(column.name)}."
            )
