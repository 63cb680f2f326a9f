"""Columns that hold the waits between events."""

import numpy as np
import pandas as pd

from recjax.errors import InputError
from recjax.reading.notes import Notes, counted, literal, quoted
from recjax.reading.options import Options
from recjax.reading.periods.timeline import Timeline
from recjax.reading.roles import names
from recjax.reading.table import rows
from recjax.reading.table.cells import Column, Table
from recjax.reading.table.numbers import to_numbers
from recjax.reading.table.spellings import DURATION


def added_up(table: Table, name: str, options: Options, notes: Notes) -> Table:
    """With a last column of times, before any event is left out. The first gap of a sequence may be blank."""
    filled = rows.with_times(table, [table.find(name, "time")], Notes()) & ~rows.named_totals(table, slice(None))
    if not (inside := np.logical_or.accumulate(filled[::-1])[::-1]).all():
        notes.warn(f"Left out {counted(np.sum(~inside), 'row')} after the last gap.")
    column = (table := table.take(inside)).find(name, "time")
    owner = table.find(options.series, "series").codes if options.series else np.zeros(len(table.rows))
    timed = (column.matches(DURATION) | column.empty).all()
    gaps = pd.Series(
        pd.to_timedelta(column.texts, errors="coerce")[column.codes]
        if timed
        else to_numbers(column, table, options.decimal)
    )
    column.refuse(
        column.matches("-.+") | (column.empty & pd.Series(owner).duplicated().to_numpy()),
        "which is no gap between events. Correct it.",
    )
    times = gaps.fillna(gaps.min() * 0).groupby(owner).cumsum()
    texts = times.map(str if timed else lambda time: f"{time:.17e}".replace(".", options.decimal or "."))
    return table.with_column(Column.of(texts, f"sum of {column.name}", column.rows))


def check(timeline: Timeline, owner: np.ndarray | None, options: Options, notes: Notes) -> None:
    """Waits between events show in their column's name, or in numbers that are mostly small and in no order."""
    if timeline.dated or isinstance(options.time, dict):
        return
    values, name = timeline.values, timeline.columns[0]
    steps = pd.Series(values).groupby(0 * values if owner is None else owner).diff().dropna()
    mixed = len(steps) > 10 and 0.3 < np.mean(steps < 0) < 0.7 and np.median(values) < values.max() / 3
    if (named := names.is_gap(name)) or mixed:
        doubt = (
            f"{quoted(name)} may hold the gaps between events. If so, set time={literal({'gap': name})}; "
            f"if it holds their times, set time={literal({'date': name})}."
        )
        if named and steps.min() < 0 < steps.max():
            raise InputError(doubt)
        notes.warn(doubt)
