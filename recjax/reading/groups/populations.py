"""The size of each group: from a column, a second table, a mapping or a number."""

import dataclasses
import numbers
import os
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from recjax.data import Counts, Events
from recjax.data.groups import checked_population
from recjax.errors import InputError
from recjax.reading.bytes import files
from recjax.reading.groups.labels import joined
from recjax.reading.notes import Notes, listed, quoted
from recjax.reading.options import Options
from recjax.reading.records import Records
from recjax.reading.roles import names
from recjax.reading.table import header
from recjax.reading.table.cells import Column, Table, tidy
from recjax.reading.table.numbers import to_numbers

Names = tuple[str, ...]


def own_column(table: Table, options: Options) -> str | None:
    """The column of the table that `population` names, if it names one and not a file."""
    given = options.population
    if not isinstance(given, str) or (table.get(given) is None and os.path.exists(os.path.expanduser(given))):
        return None
    if table.get(given) is None:
        raise InputError(
            f"There is no column or file {given!r}. "
            f"For population, choose from {listed(table.names, 12)}, or give the path of a table."
        )
    return table.find(given, "population").name


def added(data: Events | Counts, records: Records, reported: np.ndarray | None, options: Options) -> Events | Counts:
    """The data with their population. `reported` dates each row's report."""
    given, notes, wanted, groups = options.population, Notes(data.notes), data.groups, records.groups
    if wanted is None and isinstance(data, Events):
        raise InputError("Events take a population only for groups. Set by= or period=, or leave population out.")
    if column := own_column(records.table, options):
        if wanted and groups is None:
            raise InputError("One column cannot hold every group's population. Give population= a second table.")
        sizes = _from_column(column, records, reported, wanted or ("",), options, notes)
    elif wanted is None:
        if isinstance(given, bool) or not isinstance(given, numbers.Real):
            raise InputError("Without by, population must be one number or a column. Change it, or set by=.")
        sizes = np.array([float(given)])
    elif isinstance(given, Mapping | pd.Series):
        sizes = _from_mapping(dict(given.items()), wanted)
    elif isinstance(given, str | os.PathLike | pd.DataFrame):
        try:
            sizes = _from_table(given, wanted, groups.columns if groups else [], options, notes)
        except InputError as error:
            raise InputError(f"In the table of populations: {error}") from None
    else:
        raise InputError(f"With by, population must be a column, a table or a mapping by name; got {quoted(given)}.")
    _check(sizes, wanted)
    if isinstance(data, Events):
        return data._replace(population=tuple(checked_population(sizes, wanted).tolist()), notes=tuple(notes))
    if (over := (data.values > sizes).reshape(len(data.values), -1).any(axis=0)).any():
        whose = f" of {quoted(wanted[over.argmax()])}" if wanted else ""
        raise InputError(
            f"A count exceeds the population{whose}, {sizes[over][0]:,g}. Give it in people, not in thousands."
        )
    return data._replace(population=checked_population(sizes if wanted else sizes[0], wanted), notes=tuple(notes))


def _check(sizes: np.ndarray, wanted: Names | None) -> None:
    if wanted and (lacking := [name for name, size in zip(wanted, sizes, strict=True) if np.isnan(size)]):
        raise InputError(
            f"There is no population for {listed(lacking)}. Add it, or leave out such groups with where= or count=."
        )
    if (bad := ~(np.isfinite(sizes) & (sizes > 0))).any():
        whose = f" of {quoted(wanted[bad.argmax()])}" if wanted else ""
        raise InputError(f"The population{whose} must be a number above 0; got {sizes[bad][0]:g}.")
    if (sizes < 1).all() or sizes.sum() < 1.05 or ((sizes % 1).any() and abs(sizes.sum() - 100) < 1):
        raise InputError(
            f"The populations add up to {sizes.sum():.3g}, so they look like shares and not numbers of people. "
            "Multiply them by the whole population, or leave population out."
        )


def _from_column(
    title: str, records: Records, reported: np.ndarray | None, wanted: Names, options: Options, notes: Notes
) -> np.ndarray:
    """Each group's latest value, from rows up to the end of the window if it has any."""
    table, groups, times, end = records.table, records.groups, records.timeline.values, records.timeline.window[1]
    values = to_numbers(table.find(title, "population"), table, options.decimal, whole=True)
    rows = dict(zip(groups.names, groups.rows(), strict=True)) if groups else {"": np.arange(len(values))}
    sizes, changing = np.full(len(wanted), np.nan), False
    for position, name in enumerate(wanted):
        own = rows[name][~np.isnan(values[rows[name]])]
        own = own[times[own] < end] if (times[own] < end).any() else own
        if not own.size:
            continue
        latest = own[times[own] == times[own].max()]
        if reported is not None:
            latest = latest[reported[latest] == reported[latest].max()]
        if (other := latest[values[latest] != values[latest[0]]]).size:
            raise InputError(
                f"Rows {table.rows[latest[0]]} and {table.rows[other[0]]} are for one series and time, but differ in "
                f"{quoted(title)}. Give population= the size of the whole, or part the rows with by=."
            )
        sizes[position], changing = values[latest[0]], changing or bool(np.ptp(values[own]))
    notes.append(f"Took the population from {quoted(title)}{', which changes, so the latest was used' * changing}.")
    return sizes


def _from_mapping(given: dict[object, object], wanted: Names) -> np.ndarray:
    values, sizes = list(given.values()), np.full(len(wanted), np.nan)
    for position, found in enumerate(_matches(map(tidy, given), wanted)):
        for value in (values[index] for index in found[:1]):
            if isinstance(value, bool) or not isinstance(value, numbers.Real):
                raise InputError(f"The population of {quoted(wanted[position])} must be a number; got {quoted(value)}.")
            sizes[position] = float(value)
    return sizes


def _matches(cells: Iterable[str], wanted: Names) -> list[list[int]]:
    """For each group, the cells that name it; failing that, those that do but for case or leading zeros."""
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    groups = set(wanted)
    for index, cell in enumerate(cells):
        exact.setdefault(cell, []).append(index)
        if cell and cell not in groups:
            loose.setdefault(cell.casefold().lstrip("0"), []).append(index)
    return [exact.get(name) or loose.get(name.casefold().lstrip("0"), []) for name in wanted]


def _from_table(source: object, wanted: Names, keys: list[str], options: Options, notes: Notes) -> np.ndarray:
    aside = Notes()
    table = header.with_header(files.open_table(source, dataclasses.replace(options, sheet=None), aside), aside)
    choices = [[column] for column in table.columns if not names.is_population(column.name)]
    if len(same := [column for name in keys if (column := table.get(name))]) == len(keys) > 0:
        choices.insert(0, same)
    matched = [_matches(joined([column.cells for column in choice]), wanted) for choice in choices]
    scores = [sum(map(bool, found)) for found in matched]
    if not any(scores):
        raise InputError(f"No column holds the groups' names, such as {listed(wanted, 3)}. Add one.")
    labels, rows = choices[np.argmax(scores)], matched[np.argmax(scores)]
    column = _sizes_column(table.without({label.name for label in labels}))
    needed = np.isin(np.arange(len(table.rows)), [row for found in rows for row in found])
    values = np.full(len(needed), np.nan)
    values[needed] = to_numbers(column.take(needed), table, options.decimal, whole=True)
    for name, found in zip(wanted, rows, strict=True):
        if len(np.unique(values[found])) > 1:
            raise InputError(f"{quoted(name)} has {len(found)} rows, which differ in {quoted(column.name)}. Keep one.")
    notes.append(
        f"Took the populations from {quoted(column.name)} in a second table, "
        f"matched on {listed(c.name for c in labels)}."
    )
    return np.array([values[found[0]] if found else np.nan for found in rows])


def _sizes_column(table: Table) -> Column:
    numeric = [column for column in table.columns if column.holds == "number"]
    named = [column for column in numeric if names.is_population(column.name)]
    other = {"density", "area", "year", "fips"} | names.ATTRIBUTE
    found = [column for column in named if names.key(column.name) == "population"] or named or numeric
    if len(found) != 1 or (not named and names.words(found[0].name) & other):
        raise InputError(f"Cannot tell which column holds the sizes: {listed(table.names, 12)}. Name it 'population'.")
    return found[0]
