"""From rows of counts to one count for each period: repeated rows, and running totals."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from recjax.data.reading import limits, names
from recjax.data.reading.notes import Notes, counted, listed, quoted
from recjax.data.reading.numbers import to_numbers
from recjax.data.reading.options import Options
from recjax.data.reading.periods import Spans
from recjax.data.reading.table import Column, Table
from recjax.data.reading.timeline import Timeline
from recjax.errors import InputError


class Series(NamedTuple):
    """Distinct periods in order, with their counts and a row number each."""

    starts: np.ndarray
    stops: np.ndarray
    values: np.ndarray
    rows: np.ndarray

    def take(self, keep: np.ndarray) -> "Series":
        """Some of the periods."""
        return Series(*(field[keep] for field in self))


def read_counts(column: Column, table: Table, options: Options) -> np.ndarray:
    """Whole numbers from zero, and NaN."""
    values = to_numbers(column, table, options.decimal, whole=True)
    for bad, problem in (
        (values < 0, "but a count cannot be negative. Correct it, or empty the cell to mark it unreported."),
        (values % 1 > 0, "which is not a whole number. Check count= and decimal=; rates cannot be fitted."),
        (values > limits.MAX_CASES, f"above the limit of {limits.MAX_CASES:,} cases. Correct it, or check count=."),
    ):
        if bad.any():
            raise column.fault(bad, problem)
    return values


def merged(spans: Spans, values: np.ndarray, table: Table, used: set[str], options: Options, notes: Notes) -> Series:
    """One entry for each period, by the rule `repeated`."""
    rule = options.repeated
    frame = pd.DataFrame({"start": spans.starts, "stop": spans.stops, "value": values, "row": table.rows})
    groups = frame.groupby(["start", "stop"], dropna=False)
    group = groups.ngroup().to_numpy()
    sizes, reported = groups.size().to_numpy(), groups["value"].count().to_numpy()
    if (sizes > 1).any():
        twins = np.flatnonzero(group == np.argmax(sizes > 1))
        others = [column for column in table.columns if column.name not in used and column.holds == "text"]
        telling = [column for column in others if len(column.take(twins).distinct()) > 1]
        if rule is None:
            single = "" if options.count else ", or count=false if each row is one case"
            choose = f"Choose a value of {listed(c.name for c in telling)} with where=, or set" if telling else "Set"
            raise InputError(
                f"Rows {table.rows[twins[0]]} and {table.rows[twins[1]]} are for the same period "
                f"({counted((sizes > 1).sum(), 'repeated period')} in all). {choose} "
                f"repeated= to sum, max, min, first or last{single}."
            )
        notes.append(f"Merged the rows of {counted((sizes > 1).sum(), 'repeated period')} by their {rule}.")
        if telling and rule != "sum":
            notes.warn(f"The merged rows differ in {listed(c.name for c in telling)}, so they may be separate series.")
        if rule == "sum":
            copies = pd.DataFrame(dict(enumerate(column.codes for column in table.columns))).duplicated() & (values > 0)
            if copies.any():
                cases = counted(values[copies].sum(), "case")
                notes.warn(f"The sum includes {cases} in exact copies of other rows; repeated=max counts them once.")
        partial = (reported > 0) & (reported < np.maximum(sizes, np.median(sizes)))
        if rule == "sum" and partial.any():
            notes.warn(
                f"In {counted(partial.sum(), 'period')} some rows are blank or absent, so the sum may be too low."
            )
    totals = np.where(reported > 0, groups["value"].agg(rule or "first").to_numpy(), np.nan)
    first = np.unique(group, return_index=True)[1]
    return Series(spans.starts[first], spans.stops[first], totals, table.rows[first])


def check_not_running(series: Series, column: Column, notes: Notes) -> None:
    """Counts that never fall are probably running totals."""
    changes = np.diff(series.values[~np.isnan(series.values)])
    rises = int((changes > 0).sum())
    suggestive = bool(names.words(column.name) & {"total", "confirmed"})
    if rises < (2 if suggestive else 4) or (changes < 0).sum() > rises / 20:
        return
    sentence = f"The counts in {quoted(column.name)} {'hardly ever' if (changes < 0).any() else 'never'} fall"
    if suggestive or rises >= 12:
        raise InputError(f"{sentence}, so they may be running totals. Set cumulative=true or cumulative=false.")
    notes.warn(f"{sentence}; they were read as new cases, so set cumulative=true if they are running totals.")


def differenced(series: Series, timeline: Timeline, options: Options, notes: Notes) -> Series:
    """New cases from running totals. Periods without a total join the next one that has it."""
    series = series.take(~np.isnan(series.values))
    starts, stops, totals, rows = series
    if not totals.size:
        return series
    # Periods that share a start, as in year-to-date totals, begin afresh with each new start.
    shared = timeline.ends is not None and len(np.unique(starts)) < len(starts)
    fresh = np.append(True, np.diff(starts) > 0 if shared else np.zeros(len(starts) - 1, bool))
    lowest = pd.Series(totals[::-1]).groupby(np.cumsum(fresh)[::-1]).cummin().to_numpy()[::-1]
    if (lowest < totals).any():
        if options.cumulative != "revised":
            index = np.argmax((np.diff(totals) < 0) & ~fresh[1:])
            raise InputError(
                f"The running total falls from {totals[index]:,.0f} in row {rows[index]} to {totals[index + 1]:,.0f} "
                f"in row {rows[index + 1]}. Set cumulative=revised to lower the earlier totals, or cumulative=false."
            )
        notes.warn(f"Lowered {counted((lowest < totals).sum(), 'running total')} to match later, smaller ones.")
    notes.append("The counts are running totals, so their differences were used.")
    if (
        lowest[0] > 0
        and not shared
        and not np.isnan(starts[0])
        and (timeline.start is None or timeline.start <= starts[0])
    ):
        notes.warn(f"The first total, {lowest[0]:,.0f}, was put in its period; if it is older, move start=.")
    values = np.where(fresh, lowest, np.diff(lowest, prepend=0))
    if options.absent == "zero" and not shared:
        return Series(starts, stops, values, rows)
    joined = np.where(fresh, starts, np.roll(stops, 1))
    if not shared and (joined < starts).any():
        notes.append(
            f"Missing totals leave {counted((joined < starts).sum(), 'longer period')}, whose cases are known."
        )
    return Series(joined, stops, values, rows)
