"""Deciding which columns hold the times and the counts."""

import numpy as np

from recjax.data.reading import names
from recjax.data.reading.notes import Notes, listed, quoted
from recjax.data.reading.options import CALENDAR, Options
from recjax.data.reading.table import Column, Table
from recjax.data.reading.timeline import Timeline
from recjax.errors import InputError


def time_columns(table: Table, options: Options) -> dict[str, str]:
    """The names of the columns that give the time, by role."""
    if isinstance(options.time, dict):
        return {role: table.find(name, "time").name for role, name in options.time.items()}
    if options.time is not None:
        return _alone(table.find(options.time, "time"), table, options)
    taken = {table.find(name, option).name for option, name in options.extras.items()}
    if isinstance(options.count, str):
        taken.add(table.find(options.count, "count").name)
    free = [column for column in table.columns if column.name not in taken and column.holds != "nothing"]
    dates = [column for column in free if column.holds == "date" or _is_numeric_date(column)]
    numbers = [column for column in free if column.holds == "number"]
    parts = _calendar_parts(free)
    for group in (dates, numbers):
        sides = {names.side(column.name): column.name for column in group if names.side(column.name)}
        paired = sum(names.side(column.name) is not None for column in group) == len(sides) == 2
        if paired and _may_be_counts(table, options) and (group is dates or not (dates or parts)):
            return {str(side): name for side, name in sides.items()}
    if len(dates) > 1:
        raise InputError(f"Several columns hold dates: {listed(c.name for c in dates)}. Choose one with time=.")
    if dates:
        plain = names.words(dates[0].name) <= names.TIME | names.START | names.END | {"of"}
        if len(parts) > 1 and not plain:
            raise InputError(
                f"Both {quoted(dates[0].name)} and {listed(parts.values())} give dates. Choose with "
                f"time={dates[0].name} or time={{{', '.join(f'{role}: {name}' for role, name in parts.items())}}}."
            )
        clocks = [column for column in free if column.holds == "clock"]
        if len(clocks) == 1 and not any(":" in text for text in dates[0].sample if "T00:00:00" not in text):
            return {"date": dates[0].name, "clock": clocks[0].name}
        return _alone(dates[0], table, options)
    if len(parts) > 1:
        return parts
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


def _calendar_parts(columns: list[Column]) -> dict[str, str]:
    found = {names.part(column.name): column for column in reversed(columns) if column.holds != "date"}
    if "year" not in found:
        return {}
    if "week" in found and not ("month" in found and "day" in found):
        return {"year": found["year"].name, "week": found["week"].name}
    parts = {}
    for role in CALENDAR:
        if role not in found:
            break
        parts[role] = found[role].name
    return parts


def count_column(table: Table, timeline: Timeline, options: Options, notes: Notes) -> Column | None:
    """The column of counts, or None if each row is one case."""
    if isinstance(options.count, str):
        column = table.find(options.count, "count")
        if column.name in timeline.columns:
            raise InputError(f"{quoted(column.name)} cannot hold both times and counts. Change time= or count=.")
        return column
    if options.count is False:
        return None
    used = {*timeline.columns, *(table.find(name, option).name for option, name in options.extras.items())}
    others = [column for column in table.columns if column.name not in used and column.holds != "date"]
    named = [column for column in others if names.is_count(column.name)]
    if _is_line_list(table):
        named = [column for column in named if column.holds == "number"]
    if options.wants_events:
        if named:
            notes.warn(f"Each row was read as one event, although {quoted(named[0].name)} may hold counts.")
        return None
    unknown = [column for column in others if column not in named and _may_count(column, table)]
    periodic = timeline.grain is not None or timeline.ends is not None or _on_a_grid(timeline.values)
    named = [column for column in named if column.holds == "number"] or named
    if len(named) == 1 and named[0].holds != "text" and not _is_line_list(table) and (periodic or options.period):
        if unknown:
            notes.append(f"Other columns of whole numbers were not used: {listed(c.name for c in unknown)}.")
        return _unless_rate(named[0])
    if not named and (not periodic or not unknown or _is_line_list(table)):
        if timeline.ends is not None:
            raise InputError("The table has periods but no counts. Set count=, or choose one column with time=.")
        if (timeline.grain or others) and len(timeline.values) > 5 and _on_a_grid(timeline.values, timeline.grain):
            notes.warn("Each row was read as one case, yet the times are evenly spaced; set count= or count=false.")
        return None
    if not named and len(unknown) == len(others) == 1 and _on_a_grid(timeline.values, timeline.grain):
        return _unless_rate(unknown[0])
    raise InputError(
        f"Cannot tell which column holds the counts: {listed(column.name for column in named + unknown)}. "
        "Choose one with count=, or set count=false if each row is one case."
    )


def _unless_rate(column: Column) -> Column:
    if names.is_rate(column.name):
        raise InputError(
            f"{quoted(column.name)} is named like a rate, and rates cannot be fitted. Convert it to numbers of cases, "
            f"or set count={column.name} if it holds them already."
        )
    return column


def _may_count(column: Column, table: Table) -> bool:
    """Whether a column holds whole numbers, under a name that gives them no other meaning."""
    if names.words(column.name) & names.ATTRIBUTE or names.part(column.name) or column.holds != "number":
        return False
    if _labels_rows(column, table):
        return False
    return column.matches(r"\d+([ ',.]\d{3})*([.,]0*)?|[\d.,]+e\+?\d+")[~column.empty].mean() >= 0.8


def _on_a_grid(times: np.ndarray, grain: str | None = None) -> bool:
    """Whether most neighbouring times are equally far apart; with a `grain`, also that none repeats."""
    gaps = np.diff(np.unique(times))
    if not gaps.size or (grain and gaps.size < len(times) - 1):
        return False
    ratios = gaps / np.quantile(gaps, 0.5, method="lower")
    slack = 0.11 if grain else 1e-6  # months differ in length
    return bool(np.mean(np.abs(ratios - 1) <= slack) >= 0.5 and np.mean(np.abs(ratios - ratios.round()) <= slack) > 0.5)
