"""When each row was reported, and which rows were known on a given day."""

from typing import NamedTuple

import numpy as np

from recjax.errors import InputError
from recjax.reading.notes import Notes, counted, listed, literal, quoted
from recjax.reading.options import Options
from recjax.reading.periods.dates import DAY, Dates
from recjax.reading.periods.parsing import from_column
from recjax.reading.periods.spans import Step, named_step
from recjax.reading.periods.timeline import Timeline, before_strays, bound
from recjax.reading.table.cells import Column, Table
from recjax.reading.table.filters import values_of
from recjax.reading.totals.series import cases_in


class Known(NamedTuple):
    """The report dates of the rows that were known, `known_on` if given, and the rows that were left out."""

    column: str
    dates: Dates
    dated: bool
    limit: float | None
    whole: Table
    undated: np.ndarray
    later: np.ndarray


class Reports(NamedTuple):
    """When each row's report came, the end of that day, and the end of the last day that is known."""

    moments: np.ndarray
    ends: np.ndarray
    now: float

    def take(self, keep: np.ndarray) -> "Reports":
        """Some of the rows."""
        return Reports(self.moments[keep], self.ends[keep], self.now)


def own_columns(table: Table, options: Options) -> dict[str, str]:
    """The columns of report dates and of imported cases, by option."""
    found = {option: table.find(name, option).name for option, name in options.arrivals.items()}
    times = options.time.values() if isinstance(options.time, dict) else [options.time] if options.time else []
    taken = {"time": times, "count": options.count_names, "by": options.by_names}
    for option, name in found.items():
        for other, given in taken.items():
            if any((column := table.get(item)) and column.name == name for item in given):
                raise InputError(f"{quoted(name)} cannot serve both {other} and {option}. Change one of them.")
        taken[option] = [name]
    return found


class NothingKnown(InputError):
    """Every report came after `known_on`."""


def select(table: Table, name: str, options: Options, notes: Notes) -> tuple[Table, Known]:
    """The rows that have a report date, up to `known_on`."""
    column, option = table.find(name, "reported"), "versions" if options.versions else "reported"
    if column.holds not in ("date", "number") and options.date_format is None:
        raise InputError(f"{quoted(name)} holds no dates or numbers. Choose another column with {option}=.")
    if (undated := column.empty).all():
        raise InputError(f"No row has a date in {quoted(name)}. Choose another column with {option}=.")
    parsed, dated = from_column(column.take(~undated), table, options, notes)
    limit = bound(options.known_on, "end", dated, options, "known_on")
    late = np.zeros(len(parsed.values), bool)
    if limit is not None:
        late = _ends(parsed) > limit
        late |= dated and parsed.grain is None and limit % DAY == 0 and parsed.values == limit  # the next day's
    if late.all():
        first = column.take(~undated).cell(np.argmin(parsed.values))
        raise NothingKnown(
            f"Nothing was known by {options.known_on}; the first report is of {first}. Change known_on=."
        )
    later = np.zeros(len(undated), bool)
    later[~undated] = late
    dates = Dates(parsed.values[~late], parsed.grain)
    return table.take(~undated & ~later), Known(name, dates, dated, limit, table, undated, later)


def _ends(dates: Dates) -> np.ndarray:
    steps = {"day": Step(DAY), "week": Step(7 * DAY), "month": Step(1, True), "quarter": Step(3, True)}
    return dates.values if dates.grain is None else steps.get(dates.grain, Step(12, True)).after(dates.values)


def reports_of(known: Known, timeline: Timeline, columns: list[Column], options: Options, notes: Notes) -> Reports:
    """The reports on the clock of the rows' own times. `columns` hold their counts."""
    if known.dated != timeline.dated:
        raise InputError(
            f"Of {listed([*timeline.columns, known.column])}, some hold dates and some plain numbers. Write them alike."
        )
    moments, ends, limit = known.dates.values, _ends(known.dates), known.limit
    if timeline.grain and known.dates.grain is None:
        ends = named_step("day", timeline).after(moments - moments % DAY)
        limit = limit and float(np.ceil(limit / DAY) * DAY)
    whole = not (timeline.dated or timeline.closing or (timeline.values % 1).any() or (moments % 1).any())
    if whole:  # numbered days count in full, as dates do
        ends, limit = ends + 1, None if limit is None else float(np.floor(limit) + 1)
    filled = np.any([~column.empty for column in columns], axis=0) if columns and options.reported else slice(None)
    distinct = np.unique(ends[filled] if ends[filled].size else ends)
    now = float(distinct[-1]) if limit is None else limit
    day = timeline.show(now - (DAY if timeline.dated and now % DAY == 0 else whole))
    what = "reports, each of which adds cases" if options.reported else "versions, each of which restates the counts"
    notes.append(f"The counts are as known on {day}; {quoted(known.column)} dates the {what}.")
    if limit is None and (before := before_strays(ends[filled] if ends[filled].size else ends)) is not None:
        usual = timeline.show(before - (DAY if timeline.dated and before % DAY == 0 else whole))
        raise InputError(
            f"The last report, of {day} in row {timeline.rows[np.argmax(ends)]}, is far from the others, and would set "
            f"the present. Correct it, leave it out with known_on={literal(usual)}, or keep it with "
            f"known_on={literal(day)}."
        )
    if len(distinct) == 1:
        notes.warn(f"All rows are of one report in {quoted(known.column)}, which cannot show how counts are revised.")
    if known.later.any():
        notes.append(f"Left out {_left_out(known, known.later, columns, options)} that came after {day}.")
    if known.undated.any() and (not columns or cases_in(known.whole, known.undated, columns, options) != 0):
        asked = options.asked(known.column)
        rest = {**asked, "not": [*values_of(asked.get("not", [])), None]} if isinstance(asked, dict) else {"not": None}
        raise InputError(
            f"Found {_left_out(known, known.undated, columns, options)} without {quoted(known.column)}, first at row "
            f"{known.whole.rows[known.undated][0]}. Fill in the dates, or leave out such rows with "
            f"{options.also(known.column, rest)}."
        )
    return Reports(moments, ends, now)


def _left_out(known: Known, rows: np.ndarray, columns: list[Column], options: Options) -> str:
    cases = cases_in(known.whole, rows, columns, options) if columns else rows.sum()
    verb = "stating" if options.versions else "with"
    return counted(rows.sum(), "row") + ("" if np.isnan(cases) else f" {verb} {counted(cases, 'case')}")


def check_order(
    reports: Reports, starts: np.ndarray, cases: np.ndarray, rows: np.ndarray, timeline: Timeline, notes: Notes
) -> np.ndarray:
    """Point out rows that were reported before their own time, and mark those whose time had come by `now`."""
    exact = np.array_equal(reports.moments, reports.ends)
    early, future = ((moment < starts) if exact else (moment <= starts) for moment in (reports.ends, reports.now))
    if future.all():
        raise InputError(
            f"Every row was reported before its time in {listed(timeline.columns)}. Check time=, or swap the columns."
        )
    for found, fate in ((early & ~future, "counted as reported at that time"), (future, "left out, as it is to come")):
        if (found := found & ~np.isnan(cases)).any():
            notes.warn(
                f"Reported before their own time, and {fate}: {counted(found.sum(), 'row')} with "
                f"{counted(cases[found].sum(), 'case')}, first at row {rows[found][0]}."
            )
    return ~future
