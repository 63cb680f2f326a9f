"""Choosing rows: the caller's filter, Project Tycho's flags, and rows that have no time."""

from collections.abc import Iterable

import numpy as np

from recjax.data.reading import names, spellings
from recjax.data.reading.header import TOTAL
from recjax.data.reading.notes import Notes, counted, listed, quoted
from recjax.data.reading.options import Options
from recjax.data.reading.table import Column, Table, is_empty, tidy
from recjax.errors import InputError


def select(table: Table, options: Options, notes: Notes) -> Table:
    """The rows that `where` asks for, without the deaths and running totals that Project Tycho mixes in."""
    before, filtered = len(table.rows), set()
    for name, wanted in options.where.items():
        column = table.find(name, "where")
        filtered.add(column.name)
        values = list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
        hits = [_equals(column, value) for value in values]
        missed = [value for value, hit in zip(values, hits, strict=True) if not hit.any()]
        if missed or not values:
            raise InputError(
                f"No row has {quoted(missed[0] if missed else wanted)} in {quoted(column.name)}. "
                f"For where, choose from {listed(column.distinct())}."
            )
        table = table.take(np.any(hits, axis=0))
    if options.where:
        terms = " and ".join(f"{name} is {quoted(value)}" for name, value in options.where.items())
        notes.append(f"Kept the rows where {terms}, and left out {counted(before - len(table.rows), 'row')}.")
    for name, value, meaning in _tycho_flags(table):
        flag = table.find(name, "where")
        unwanted = _equals(flag, value)
        if flag.name in filtered:
            if unwanted.any() and not unwanted.all():
                raise InputError(f"The rows mix new cases with {meaning}. In where, give {flag.name} one value.")
        elif unwanted.all():
            raise InputError(f"Every chosen row holds {meaning}. To read them, add {flag.name}: {value} to where.")
        elif unwanted.any():
            notes.append(f"Left out {counted(unwanted.sum(), 'row')} of {meaning}, marked in {quoted(flag.name)}.")
            table = table.take(~unwanted)
    return table


def _tycho_flags(table: Table) -> list[tuple[str, str, str]]:
    flags = []
    if table.get("CountValue"):
        flags += [("Fatalities", "1", "deaths"), ("PartOfCumulativeCountSeries", "1", "running totals")]
    if table.get("number"):
        flags += [("event", "DEATHS", "deaths")]
    return [flag for flag in flags if table.get(flag[0])]


def is_tycho_cumulative(table: Table) -> bool:
    """Whether these are Project Tycho's rows of running totals."""
    flag = table.get("PartOfCumulativeCountSeries")
    return flag is not None and bool(_equals(flag, 1).all())


def _equals(column: Column, value: object) -> np.ndarray:
    wanted = _comparable(tidy(value))
    return np.array([_comparable(text) == wanted for text in column.texts], bool)[column.codes]


def _comparable(text: str) -> object:
    if is_empty(text):
        return ""
    if text.lower() in ("true", "false"):
        return float(text.lower() == "true")
    try:
        return float(text.replace(",", "."))
    except ValueError:
        # Signs tell "<5" from "5+", and "A-" from "A".
        return names.key(text), [char for char in text if char in "<>=+"], text.endswith("-")


def with_times(table: Table, columns: list[Column], notes: Notes) -> np.ndarray:
    """Which rows have a time: not those with an empty one, nor totals, nor footnotes."""
    empty = np.any([column.empty for column in columns], axis=0)
    wordy = [column for column in columns if not any(map(spellings.month_number, column.sample[:3]))] or columns
    undated = empty | np.any([column.matches(rf"\D*|{TOTAL}") for column in wordy], axis=0)
    totals = np.zeros(len(empty), bool)
    if undated.any():
        totals[undated] = np.any([column.take(undated).matches(TOTAL) for column in table.columns], axis=0)
    footnotes = np.zeros(len(empty), bool)
    for index in range(len(empty) - 1, 0, -1):
        cells = [column.cell(index) for column in table.columns]
        if not totals[index] and not _is_footnote(cells):
            break
        footnotes[index] = not totals[index]
    empty &= ~totals & ~footnotes
    if totals.any():
        notes.append(f"Left out {counted(totals.sum(), 'row')} of totals.")
    for left_out, reason in ((footnotes, "of text under the table"), (empty, f"without {quoted(columns[0].name)}")):
        if left_out.any():
            notes.warn(f"Left out {counted(left_out.sum(), 'row')} {reason}, first at row {table.rows[left_out][0]}.")
    keep = ~(empty | totals | footnotes)
    if not keep.any():
        raise InputError(f"No row has a value in {listed(c.name for c in columns)}. Choose another column with time=.")
    return keep


def _is_footnote(cells: list[str]) -> bool:
    filled = [cell for cell in cells if not is_empty(cell)]
    if not filled or filled[0][0].isdigit() or not any(char.isalpha() for char in filled[0]):
        return False
    return not any(spellings.is_number(cell) or spellings.split_date(cell) for cell in filled)


def check_one_series(table: Table, used: set[str], options: Options, notes: Notes) -> None:
    """Refuse counts of several places or diseases, unless they are to be added up and can be."""
    chosen = {table.find(name, "where").name for name in options.where}
    places = [c for c in table.columns if c.name not in used and names.is_place(c.name) and c.holds != "nothing"]
    for column in places:
        values = column.distinct()
        if len(values) == 1 or (column.holds == "number" and not names.words(column.name) & {"id", "code"}):
            continue
        if options.repeated != "sum":
            if column.name in chosen and options.repeated is None:
                continue  # either the periods differ, or they are refused as repeated
            example = next(value for value in values if not is_empty(value))
            raise InputError(
                f"The table holds several series: {quoted(column.name)} has {listed(values, 5)}. Choose one with "
                f"where={{{column.name}: {example}}}, or add them up with repeated=sum."
            )
        if column.empty.any() and table.get("CountValue"):
            raise column.fault(column.empty, "so it covers the places of other rows too. Choose a level with where=.")
        notes.append(f"Added up the {len(values):,} series in {quoted(column.name)}.")
    if options.repeated == "sum":
        for column in table.columns:
            totals = column.matches(TOTAL)
            if column.holds == "text" and totals.any() and not totals.all():
                raise column.fault(totals, "so repeated=sum would count cases twice. Choose rows with where=.")
