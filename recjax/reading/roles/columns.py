"""Deciding which columns hold the times and the counts."""

import itertools

import numpy as np

from recjax.errors import InputError
from recjax.reading.arrivals import hints
from recjax.reading.notes import Notes, listed, literal, quoted
from recjax.reading.options import CALENDAR, Options
from recjax.reading.periods.timeline import Timeline
from recjax.reading.roles import names
from recjax.reading.table import spellings
from recjax.reading.table.cells import Column, Table

_WHOLE_CELL = r"([<>≤≥]=? ?)?(\d+([ ',.]\d{3})*([.,]0*)?|[\d.,]+e\+?\d+)"
_COUNT_CELL = rf"{_WHOLE_CELL}|[-+]?[\d.,]+\W?"


def time_columns(table: Table, options: Options, version: Column | None = None) -> dict[str, str]:
    """The names of the columns that give the time, by role. `version` is the column of versions, if any."""
    if isinstance(options.time, dict):
        return {role: table.find(name, "time").name for role, name in options.time.items()}
    if options.time is not None:
        return _alone(table.find(options.time, "time"), table, options)
    taken = {table.find(name, option).name for option, name in options.extras.items()}
    taken |= {table.find(name, "count").name for name in options.count_names}
    free = [column for column in table.columns if column.name not in taken and column.holds != "nothing"]
    dates = [column for column in free if column.holds == "date" or _is_numeric_date(column)]
    numbers = [column for column in free if column.holds == "number"]
    parts = _calendar_parts(free)
    for group in (dates, numbers):
        sides = {names.side(column.name): column.name for column in group if names.side(column.name)}
        paired = sum(names.side(column.name) is not None for column in group) == len(sides) == 2
        if paired and _may_be_counts(table, options) and (group is dates or not (dates or parts)):
            return {str(side): name for side, name in sides.items()}
    if len(dates) > 1:  # the date of a download or a version is not that of the cases
        dates = [c for c in dates if not _dates_report(c, version)] or dates
    if len(dates) > 1:
        raise _several_dates(dates, table, options)
    if dates:
        plain = names.words(dates[0].name) <= names.TIME | names.START | names.END | {"of"}
        if len(parts) > 1 and not plain:
            raise InputError(
                f"Both {quoted(dates[0].name)} and {listed(parts.values())} give dates. Choose with "
                f"time={literal(dates[0].name)} or time={literal(parts)}."
            )
        timed = any(":" in text for text in dates[0].sample if "T00:00:00" not in text)
        if not timed and (clock := _time_of_day(free, options)):
            return {"date": dates[0].name} | clock
        return _alone(dates[0], table, options)
    if len(parts) > 1:
        return parts | (_time_of_day(free, options) if "day" in parts and "hour" not in parts else {})
    if len(durations := [column for column in free if column.matches(spellings.DURATION).mean() > 0.5]) == 1:
        return {"date": durations[0].name}
    named = [c for c in free if names.words(c.name) & names.TIME or names.part(c.name)]
    named = [column for column in named if not names.is_count(column.name)]
    left = [column for column in table.columns if column.name not in taken and not _labels_rows(column, table)]
    found = named or (left if len(left) == 1 else [])
    if not found and len(numbers) == 1 and not names.words(numbers[0].name) & names.ATTRIBUTE:
        found = numbers
    if len(found) == 1 and not names.is_count(found[0].name):
        return _alone(found[0], table, options)
    choices = listed([column.name for column in found if len(found) > 1] or table.names, 12)
    raise InputError(f"Cannot tell which column holds the times or dates. Set time= to one of {choices}.")


def _dates_report(column: Column, version: Column | None) -> bool:
    """Whether a column has one date for each version; without versions, one date under the name of a report."""
    if version is None:
        return len(column.texts) == 1 < len(column.rows) and names.is_report(column.name)
    return len(np.unique(version.codes.astype(np.int64) * len(column.texts) + column.codes)) == len(version.texts)


def _several_dates(dates: list[Column], table: Table, options: Options) -> InputError:
    """The question of which column holds the times. It offers another as the reports' if the values suit."""
    question = f"Several columns hold dates: {listed(c.name for c in dates)}. Choose one with time="
    pairs = itertools.permutations(dates[:6], 2) if not (options.arrivals.keys() - {"imported"}) else iter(())
    for time, late in sorted(
        pairs, key=lambda pair: (names.is_report(pair[0].name), not names.is_report(pair[1].name))
    ):
        if not options.wants_events and hints.follows(late, hints.moments(time, table, options), table, options):
            counts = options.count is not False and any(column.holds == "number" for column in table.columns)
            return InputError(
                f"{question}. {quoted(late.name)} looks like the time of each report; if so, with "
                f"time={literal(time.name)}, {hints.advice(late.name, counts)}."
            )
    return InputError(f"{question}.")


def _time_of_day(columns: list[Column], options: Options) -> dict[str, str]:
    """The one column of clock times; or, for events, the columns of hours, minutes and seconds."""
    clocks = [column for column in columns if column.holds == "clock"]
    if clocks or not options.wants_events:
        return {"clock": clocks[0].name} if len(clocks) == 1 else {}
    return _leading(_by_part(columns, "day"), CALENDAR[3:])


def check_clock_used(table: Table, timeline: Timeline, notes: Notes) -> None:
    """Warn if events were placed beside an unused column that may give their time of day, or a part of it."""
    parts = _leading(_by_part(table.columns, "day"), CALENDAR[3:])
    unused = [name for name in parts.values() if name not in timeline.columns]
    if unused and parts["hour"] in timeline.columns and timeline.dated:
        notes.warn(f"{listed(unused)} may hold part of the time of day, which was not used; name it in time=.")
    for column in table.columns if timeline.grain == "day" else ():
        named = names.part(column.name) == "hour" or names.key(column.name) in ("time", "hhmm", "hhmmss", "uhrzeit")
        if column.name not in timeline.columns and (column.holds == "clock" or (named and column.holds == "number")):
            notes.warn(f"{quoted(column.name)} may hold the time of day, which was not used; name it in time=.")


def _labels_rows(column: Column, table: Table) -> bool:
    """Whether this is the nameless first column that R and pandas write."""
    return table.named and len(table.columns) > 1 and column is table.columns[0] and column.name in ("1", "Unnamed: 0")


def _is_numeric_date(column: Column) -> bool:
    named = names.words(column.name) & names.DATE
    return bool(named) and column.holds == "number" and all(len(text) == 8 and text.isdigit() for text in column.sample)


def _may_be_counts(table: Table, options: Options) -> bool:
    if options.count is False or options.wants_events:
        return False
    return bool(options.count) or not _is_line_list(table)


def _is_line_list(table: Table) -> bool:
    return any(names.key(name) in names.PER_CASE for name in table.names)


def _alone(column: Column, table: Table, options: Options) -> dict[str, str]:
    """The role of a single column: a name such as "week_ending" marks the end of each period."""
    return {"end" if names.side(column.name) == "end" and _may_be_counts(table, options) else "date": column.name}


def _by_part(columns: list[Column], given: str | None = None) -> dict[str | None, Column]:
    """The columns by the part of a date that they name. `given` is a part that is known from elsewhere."""
    found = {names.part(column.name): column for column in reversed(columns)}
    short = [column for column in columns if names.part(column.name) is None and column.holds == "number"]
    dated = "day" in found or any(names.key(column.name) in names.SHORT_PARTS["day"] for column in short)
    for larger, role in itertools.pairwise(CALENDAR):
        fitting = [column for column in short if names.key(column.name) in names.SHORT_PARTS[role]]
        if fitting and role not in found and (larger in found or larger == given) and (role != "month" or dated):
            found[role] = fitting[0]
            short.remove(fitting[0])
    return found


def _calendar_parts(columns: list[Column]) -> dict[str, str]:
    found = _by_part([column for column in columns if column.holds != "date"])
    if "year" not in found:
        return {}
    if "week" in found and not ("month" in found and "day" in found):
        return {"year": found["year"].name, "week": found["week"].name}
    if "quarter" in found and "month" not in found:
        return {"year": found["year"].name, "quarter": found["quarter"].name}
    return _leading(found, CALENDAR)


def _leading(found: dict[str | None, Column], roles: tuple[str, ...]) -> dict[str, str]:
    return {role: found[role].name for role in itertools.takewhile(found.__contains__, roles)}


def count_columns(
    table: Table, timeline: Timeline, options: Options, notes: Notes, of_counts: bool = False
) -> list[Column]:
    """The columns of counts; none if each row is one case. `of_counts` says that other columns rule that out."""
    if options.count is not None:
        columns = [table.find(name, "count") for name in options.count_names]
        if both := [column.name for column in columns if column.name in timeline.columns]:
            raise InputError(f"{quoted(both[0])} cannot hold both times and counts. Change time= or count=.")
        return columns
    used = {*timeline.columns, *(table.find(name, option).name for option, name in options.extras.items())}
    others = [column for column in table.columns if column.name not in used and column.holds != "date"]
    named = [column for column in others if names.is_count(column.name)]
    if not named and (table.get("location") or "location" in map(names.key, options.by_names)):  # a forecast hub's
        named = [column for column in others if names.key(column.name) == "observation" and column.holds == "number"]
    line_list = _is_line_list(table)
    if line_list:
        named = [column for column in named if column.holds == "number"]
    if options.wants_events:
        if named:
            notes.warn(f"Each row was read as one event, although {quoted(named[0].name)} may hold counts.")
        return []
    regular = any(_on_a_grid(line.values, line.grain) for line in (timeline, timeline.by_day()))
    unknown = [column for column in others if column not in named and _may_count(column, table, regular)]
    periodic = timeline.grain is not None or timeline.ends is not None or regular
    named = [column for column in named if _share(column, _COUNT_CELL) > 0] or named
    if not named and len(unknown) == 1 and not line_list:
        local = options.imported and names.words(unknown[0].name) & names.LOCAL
        named, unknown = (unknown, []) if of_counts or local else ([], unknown)
    readable = len(named) == 1 and (named[0].holds != "text" or _share(named[0], _COUNT_CELL) > 0)
    if readable and not line_list and (periodic or options.period or of_counts):
        if unknown:
            notes.append(f"Other columns of numbers were not used: {listed(c.name for c in unknown)}.")
        return [_unless_rate(named[0])]
    if not named and not line_list and not unknown and regular and len(timeline.values) > 5:
        unknown = [column for column in others if column.holds == "number" and not _labels_rows(column, table)]
        others = []  # no name speaks for these columns, so they are asked about and never chosen
    if not named and (not periodic or not unknown or line_list):
        if timeline.ends is not None:
            raise InputError("The table has periods but no counts. Set count=, or choose one column with time=.")
        if (timeline.grain or len(table.columns) > len(used)) and len(timeline.values) > 5 and regular:
            notes.warn("Each row was read as one case, yet the times are evenly spaced; set count= or count=False.")
        return []
    single = len(np.unique(timeline.values)) == len(timeline.values)
    if not named and len(unknown) == len(others) == 1 and regular and single:
        return [_unless_rate(unknown[0])]
    wide = " If each is a group, set by=True." * (
        len(named + unknown) > 1 and mostly_single(timeline) and not options.by
    )
    for column in named + unknown:
        if names.is_imported(column.name) and options.imported is None:
            wide = f" To keep imported cases apart from local ones, set imported={literal(column.name)}."
    raise InputError(
        f"Cannot tell which column holds the counts: {listed(column.name for column in named + unknown)}. "
        f"Choose one with count=, or set count=False if each row is one case.{wide}"
    )


def group_columns(table: Table, timeline: Timeline, options: Options, notes: Notes) -> list[Column]:
    """The columns of counts in a table that has one for each group."""
    if options.count is False or options.wants_events:
        raise InputError("Single cases have no column of counts for each group. Name the column of groups in by=.")
    if options.count:
        return count_columns(table, timeline, options, notes)
    others = table.without(timeline.columns).columns
    if empty := [column.name for column in others if column.holds == "nothing"]:
        notes.warn(f"Left out {listed(empty)}, without any count.")
    found = [column for column in others if column.holds != "date" and _may_be_group(column, table)]
    if not found:
        raise InputError(f"No column holds the counts of a group. Set by= to one of {listed(table.names, 12)}.")
    if unused := [column.name for column in others if column not in found and column.name not in empty]:
        notes.append(f"Columns that were not read as groups: {listed(unused)}; count= chooses.")
    return found


def _may_be_group(column: Column, table: Table) -> bool:
    name = column.name
    if names.is_rate(name) or names.is_population(name) or names.part(name) or _labels_rows(column, table):
        return False
    if names.key(name) in ("id", "index", "t", "time") and len(column.texts) == len(column.rows):  # ID is also Idaho
        cells = [int(text) for text in column.texts if text.isdecimal()]
        if len(cells) == len(column.rows) and (np.diff(cells) == 1).all():
            return False
    return not names.is_week(name) and (
        (column.matches(_COUNT_CELL).any() and column.holds == "number") or _share(column, rf"{_COUNT_CELL}|\W") >= 0.2
    )


def mostly_single(timeline: Timeline) -> bool:
    """Whether few rows share their time with another, as in a table with a column for each group."""
    return len(np.unique(timeline.values)) >= 0.75 * len(timeline.values)


def _unless_rate(column: Column) -> Column:
    if names.is_rate(column.name):
        raise InputError(
            f"{quoted(column.name)} is named like a rate, and rates cannot be fitted. Convert it to numbers of cases, "
            f"or set count={literal(column.name)} if it holds them already."
        )
    return column


def _may_count(column: Column, table: Table, regular: bool) -> bool:
    """Whether a column has whole numbers, or any numbers at regular times, under a name with no other meaning."""
    if names.words(column.name) & names.ATTRIBUTE or names.part(column.name) or _labels_rows(column, table):
        return False
    if regular:
        return _share(column, _COUNT_CELL) >= 0.2
    fractional = column.matches(r"[-+]?\d*[.,]\d*[1-9]\d*") & ~column.matches(_WHOLE_CELL)
    return _share(column, _WHOLE_CELL) >= 0.5 and not fractional.any()


def _share(column: Column, pattern: str) -> float:
    return float(column.matches(pattern)[~column.empty].sum() / max(np.sum(~column.empty), 1))


def _on_a_grid(times: np.ndarray, grain: str | None = None) -> bool:
    """Whether most neighbouring times are equally far apart; with a `grain`, also that all repeat equally often."""
    distinct, repeats = np.unique(times, return_counts=True)
    gaps = np.diff(distinct)
    if not gaps.size or (grain and repeats.max() > 1 and (gaps.size < 3 or np.ptp(repeats) > 0)):
        return False
    ratios = gaps / np.quantile(gaps, 0.5, method="lower")
    slack = 0.11 if grain else 1e-6  # months differ in length
    return bool(np.mean(np.abs(ratios - 1) <= slack) >= 0.5 and np.mean(np.abs(ratios - ratios.round()) <= slack) > 0.5)
