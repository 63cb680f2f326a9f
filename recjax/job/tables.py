"""Tables beside the cases: covariates, a background grid and recorded infectors. They are read as `read` reads."""

import dataclasses
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

import recjax as rj
from recjax.data import clock, regions
from recjax.data.groups import positions
from recjax.reading.bytes import files
from recjax.reading.notes import Notes, counted, quoted
from recjax.reading.options import Options
from recjax.reading.periods.timeline import read_timeline
from recjax.reading.roles import columns
from recjax.reading.table import header
from recjax.reading.table.cells import Column, Table, is_empty
from recjax.reading.table.numbers import to_numbers

_ROW = "recjax row index"


def covariates(path: str, data: rj.Events | rj.Counts | None) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The edges in the data's time, the values and the names. The last period is as long as the longest other."""
    return _stepwise(_open(path), path, data)


def on_periods(path: str, counts: rj.Counts) -> tuple[np.ndarray, list[str]]:
    """Covariates at the middle of each period, and of as many later ones as the table reaches; and their names."""
    table, names = _open(path), counts.groups or ()
    by = next((one for one in table.columns[1:] if names and set(names) <= set(one.cells)), None)
    rest = dataclasses.replace(table, columns=[column for column in table.columns if column is not by])
    parts = [rest] if by is None else [rest.take(np.flatnonzero(by.cells == name)) for name in names]
    each, period = [_stepwise(part, path, counts) for part in parts], np.median(np.diff(counts.edges))
    first, last = max(edges[0] for edges, *_ in each), min(edges[-1] for edges, *_ in each)
    middles = (counts.edges[1:] + counts.edges[:-1]) / 2
    if first > middles[0] or last < middles[-1]:
        raise rj.InputError(f"The rows of {path} do not cover the periods of the counts. Add rows, or narrow the data.")
    middles = np.append(middles, np.arange(counts.end + period / 2, min(last, counts.end + 1000 * period), period))
    found = np.stack([values[np.searchsorted(edges[:-1], middles, "right") - 1] for edges, values, _ in each], axis=1)
    return found[:, 0] if by is None else found, each[0][2]


def cells(path: str, reading: dict[str, Any]) -> pd.DataFrame:
    """The table as text, opened with the sheet and the encoding that `reading` names."""
    table = _open(path, sheet=reading.get("sheet"), encoding=reading.get("encoding"))
    return pd.DataFrame({column.name: column.cells for column in table.columns})


def versions(path: str, column: str, reading: dict[str, Any]) -> list[Any]:
    """What `read` finds in the rows of each value of `column`."""
    table = _open(path)
    version = table.find(column, "as_of")
    frame = pd.DataFrame({one.name: one.cells for one in table.columns if one is not version})
    reading = reading | {"sheet": None, "encoding": None}
    with warnings.catch_warnings(action="ignore", category=rj.RecjaxWarning):
        return [rj.read(rows, **reading) for _, rows in frame.groupby(version.codes)]


def _stepwise(table: Table, path: str, data: rj.Events | rj.Counts | None) -> tuple[np.ndarray, np.ndarray, list[str]]:
    first, *others = table.columns
    if not others or len(table.rows) < 2:
        raise rj.InputError(f"{path} needs two or more rows, a column of times and then one for each covariate.")
    first.refuse(first.empty, f"where {path} needs the start of a period.")
    options, notes = _options(time=first.name), Notes()
    timeline = read_timeline(table, columns.time_columns(table, options), options, notes)
    starts = timeline.values
    if data is not None and timeline.dated != (data.origin is not None):
        raise rj.InputError(f"Only one of {path} and the cases has dates. Give both as dates, or both as numbers.")
    if timeline.dated:
        dates = starts.astype("int64").astype("datetime64[us]")
        unit, origin = ("day", str(dates.min())) if data is None else (data.time_unit, data.origin)
        starts = clock.from_dates(dates, unit, origin)
    repeated = pd.Series(starts).duplicated().to_numpy()
    first.refuse(repeated, f"like an earlier row of {path}. Keep one row for each period.")
    order = np.argsort(starts)
    edges = np.append(starts[order], starts.max() + np.diff(starts[order]).max())
    values = np.column_stack([_filled(column, table, path) for column in others])[order]
    return edges, values, [column.name for column in others]


def grid(path: str) -> tuple[np.ndarray, np.ndarray]:
    """The region and the weights, from rows of x, (y) and weight at the centres of equal cells."""
    table = _open(path)
    if len(table.columns) not in (2, 3):
        raise rj.InputError(
            f"{path} has {counted(len(table.columns), 'column')}. A grid has x, y and weight, or x and weight."
        )
    *coordinates, weights = (_filled(column, table, path) for column in table.columns)
    region, cells = [], []
    for values, column in zip(coordinates, table.columns, strict=False):
        centres, cell = np.unique(values, return_inverse=True)
        step = np.ptp(centres) / max(len(centres) - 1, 1)
        if len(centres) < 2 or not np.allclose(np.diff(centres), step, rtol=0.01, atol=0):
            raise rj.InputError(f"{quoted(column.name)} in {path} must hold two or more evenly spaced cell centres.")
        region.append([centres[0] - step / 2, centres[-1] + step / 2])
        cells.append(cell)
    shape = tuple(int(cell.max()) + 1 for cell in cells)
    position = np.ravel_multi_index(cells, shape)
    if not len(position) == len(np.unique(position)) == np.prod(shape):
        raise rj.InputError(
            f"{path} must have one row for each of its {np.prod(shape):,} cells. Give empty ones a small weight."
        )
    return np.array(region), weights[np.argsort(position)].reshape(shape)


def between_groups(path: str, names: tuple[str, ...] | None, what: str) -> np.ndarray:
    """A matrix from a table with a row for each group, and either a column for each or one that lists neighbours.

    As "distances", neighbours give the number of borders between two groups.
    """
    table = _open(path)
    first, *others = table.columns
    rows = first.cells.tolist()
    names = names or tuple(rows)
    if len(set(rows)) < len(rows) or (lacking := set(names) - set(rows)):
        fault = "repeats a group" if len(set(rows)) < len(rows) else f"lacks the group {min(lacking)!r}"
        raise rj.InputError(f"The first column of {path} {fault}. Give one row for each group.")
    kept, columns = positions(names, tuple(rows)), {column.name: column for column in others}
    if set(names) <= columns.keys():
        return np.column_stack([_filled(columns[name], table, path) for name in names])[kept]
    listing = [column for column in others if column.name.lower().startswith("neighbo")]
    if not listing:
        raise rj.InputError(f"{path} needs a column for each group, or one named neighbours that lists them.")
    touching = np.zeros((len(rows), len(rows)))
    for row, text in enumerate(listing[0].cells):
        listed = [text] if text in rows else re.split(r"\s*[;,|]\s*" if re.search("[;,|]", text) else r"\s+", text)
        touching[row, positions([name for name in listed if not is_empty(name)], tuple(rows))] = 1
    if what == "distances":
        from scipy.sparse.csgraph import shortest_path

        touching = np.minimum(shortest_path(touching, directed=False), len(rows))
    return (touching + np.eye(len(rows)) * (what == "allowed"))[np.ix_(kept, kept)]


def zones(path: str, names: tuple[str, ...] | None, centre: Any) -> list[regions.Shape]:
    """The features that some property names like the groups, in their order."""
    shapes, properties = regions.features_of(path)
    for name in properties[0] if names else ():
        labels = [str(one.get(name)) for one in properties]
        if sorted(labels) == sorted(names or ()):
            return [regions.projected(shapes[labels.index(group)], centre) for group in names or ()]
    raise rj.InputError(f"{path} needs one feature for each group, with its name in a property. Set data.by.")


def infectors(path: str, reading: dict[str, Any], id_name: str, infector_name: str, events: rj.Events) -> np.ndarray:
    """For each event, the index of its recorded infector, or -1 if there is none among the events."""
    table = _open(path, **reading)
    ids, sources = table.find(id_name, "data.id"), table.find(infector_name, "data.infector")
    # Reading the table again, with each row's position as its mark, shows which row became which event.
    frame = pd.DataFrame({column.name: column.cells for column in table.columns})
    frame[_ROW] = np.arange(len(frame), dtype=float)
    if "marks" in reading:
        frame.loc[table.find(str(reading["marks"]), "marks").empty, _ROW] = np.nan
    reading = reading | {"marks": _ROW, "sheet": None, "encoding": None}
    with warnings.catch_warnings(action="ignore", category=rj.RecjaxWarning):
        again = rj.read(frame, **reading)
    if not isinstance(again, rj.Events) or not np.array_equal(again.to_numpy(), events.to_numpy()):
        raise rj.InputError(
            "Cannot match the rows to the cases. Name the columns with data.time, and set data.decimal."
        )
    rows = np.asarray(again.marks, int)
    ids, sources = ids.take(rows), sources.take(rows)
    names, named = ([text.removesuffix(".0") for text in column.cells] for column in (ids, sources))
    repeated = pd.Series(names).duplicated().to_numpy() & ~ids.empty
    ids.refuse(repeated, "like another case. data.id must name each case once.")
    index = {name: position for position, name in enumerate(names) if not is_empty(name)}
    return np.array([index.get(name, -1) for name in named])


def _options(**given: Any) -> Options:
    return Options.checked({field.name: given.get(field.name) for field in dataclasses.fields(Options)})


def _open(path: str, **given: Any) -> Table:
    notes = Notes()
    return header.with_header(files.open_table(path, _options(**given), notes), notes)


def _filled(column: Column, table: Table, path: str) -> np.ndarray:
    column.refuse(column.empty, f"where {path} needs a number. Fill it in.")
    return to_numbers(column, table, None)
