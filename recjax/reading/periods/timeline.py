"""The time of each row, and the window."""

import dataclasses
import math

import numpy as np
import pandas as pd

from recjax.data import clock
from recjax.errors import InputError
from recjax.reading import limits
from recjax.reading.notes import Notes, counted, literal, quoted
from recjax.reading.options import Options
from recjax.reading.periods import dates, parsing, zones
from recjax.reading.periods.dates import DAY, SECOND, Dates
from recjax.reading.roles import names
from recjax.reading.table import spellings
from recjax.reading.table.cells import Column, Table

_RECENT = 7  # dates that show the usual breaks
_PACE_ROWS = 10, 100  # that show the latest rate, and the one that it may have fallen from
_MOST_STRAYS = 10  # dates
_IMPLAUSIBLE = 1e-6


@dataclasses.dataclass(frozen=True)
class Timeline:
    """Times as the table gives them: plain numbers, or microseconds since 1970 if `dated`.

    Attributes:
        values: The time of each row.
        ends: The end of each row's period as written, if a second column gives it.
        closing: Whether `values` mark the ends of periods.
        stated: Whether an option or the column's name says which end of its period a value marks.
        grain, zoned, days, fine: As in `Dates`.
        columns, rows: The names of the columns used, and the row numbers.
        start, end: The window, as far as the caller gave it.
        unit: The unit of the result.
    """

    values: np.ndarray
    ends: np.ndarray | None
    closing: bool
    stated: bool
    dated: bool
    grain: str | None
    zoned: bool
    days: np.ndarray | None
    columns: list[str]
    rows: np.ndarray
    start: float | None
    end: float | None
    unit: str | None
    fine: np.ndarray | None = None

    @property
    def scale(self) -> float:
        """The length of the result's unit."""
        return clock.SECONDS[str(self.unit)] * SECOND if self.dated else 1.0

    @property
    def window(self) -> tuple[float, float]:
        """`start` and `end`, or infinity where the caller gave none."""
        return -math.inf if self.start is None else self.start, math.inf if self.end is None else self.end

    def by_day(self) -> "Timeline":
        """Without the time of day, if no day has two times: the hour of a daily report may change."""
        if self.days is None or self.ends is not None or len(np.unique(self.days)) < len(np.unique(self.values)):
            return self
        return dataclasses.replace(self, values=self.days, grain="day", zoned=False, days=None)

    def show(self, time: float) -> str:
        """A time as the caller would write it."""
        return dates.to_text(time) if self.dated else f"{time:.12g}"

    def show_window(self, start: float, end: float) -> str:
        """A window, with its last day if it consists of whole days."""
        if not self.dated:
            return f"from {self.show(start)} to {self.show(end)}" + (f" {self.unit}s" if self.unit else "")
        whole = start % DAY == 0 and end % DAY == 0
        length = f"{(end - start) / self.scale:,.6g} {self.unit}s"
        return f"from {self.show(start)} to {self.show(end - DAY * whole)}{' UTC' * self.zoned} ({length})"

    def relative(self, times: np.ndarray | float, start: float) -> np.ndarray:
        """Times in the result's unit. Dates count from `start`."""
        return (np.asarray(times) - start * self.dated) / self.scale

    def origin(self, start: float) -> str | None:
        """The date of time zero."""
        return dates.to_text(start) if self.dated else None


def read_timeline(table: Table, roles: dict[str, str], options: Options, notes: Notes) -> Timeline:
    """Parse the columns of times, none of whose cells is empty."""
    columns = {role: table.find(name, "time") for role, name in roles.items()}
    main = next(columns[role] for role in ("year", "date", "start", "end") if role in columns)
    ends = None
    unit = options.time_unit
    if "year" in columns or len(columns.keys() - {"start", "end"}) > 1:
        parsed, dated = parsing.from_parts(columns, table, options, notes), True
    elif len(columns) == 1 and main.matches(spellings.DURATION).all():
        unit = clock.checked_clock(unit or "day", "1970-01-01")[0]
        seconds = np.array([pd.Timedelta(text).total_seconds() for text in main.texts])[main.codes]
        parsed, dated = Dates(seconds / clock.SECONDS[str(unit)], None), False
    elif "start" in columns and "end" in columns:
        # Read as one column, so that either can settle the order of day and month.
        parsed, dated = parsing.from_column(parsing.stacked(main, columns["end"]), table, options, notes)
        first, ends = np.split(parsed.values, 2)
        parsed = parsed._replace(values=first)
    else:
        parsed, dated = parsing.from_column(main, table, options, notes)
    if dated:
        if ends is None:
            parsed = zones.in_utc(parsing.with_half_days(parsed, table, notes), table, main, options, notes)
        unit = clock.checked_clock(unit or "day", "1970-01-01")[0]
    elif main.holds == "number":
        own = [name for name in clock.SECONDS if names.words(main.name) & {name, name + "s"}]
        if len(own) == 1 and unit not in (None, own[0]):
            raise InputError(
                f"{quoted(main.name)} holds plain {own[0]}s, which time_unit does not convert. Leave it out."
            )
        unit = unit or (own[0] if len(own) == 1 else None)
        part = "week" if names.is_week(main.name) else names.part(main.name)
        if part in ("week", "month") and options.date_format != "number":
            _check_one_year(parsed.values, part, main, table, options)
    start, end = (bound(getattr(options, side), side, dated, options) for side in ("start", "end"))
    if start is not None and end is not None and end <= start:
        raise InputError(f"The window is empty: end ({options.end}) must be after start ({options.start}).")
    timeline = Timeline(
        parsed.values,
        ends,
        closing=set(roles) == {"end"} or _ends_hours(columns.get("clock") or columns.get("hour")),
        stated="date" not in roles or names.side(main.name) is not None,
        dated=dated,
        grain=parsed.grain,
        zoned=parsed.zoned,
        days=parsed.days,
        columns=list(roles.values()),
        rows=table.rows,
        start=start,
        end=end,
        unit=unit,
        fine=parsed.fine,
    )
    _check_years(timeline, timeline.values, main)
    if ends is not None:
        _check_years(timeline, ends, columns["end"])
    return timeline


def _ends_hours(time: Column | None) -> bool:
    """Whether times of day mark the ends of periods: by their name, or because they run to 24 and not from 0."""
    if time is None:
        return False
    return names.side(time.name) == "end" or bool(time.matches("24(:?00)*").any() and not time.matches("[0:]+").any())


def bound(value: object, option: str, dated: bool, options: Options, name: str = "") -> float | None:
    """The option `start` or `end` on the table's clock, or another of this `name` that is read like it."""
    if value is None:
        return None
    if dated:
        return dates.to_bound(value, option, options.date_format, name)
    try:
        number = float(str(value))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"The times are plain numbers, so {name or option} must be a finite one; got {quoted(value)}.")
    return number


def _check_one_year(values: np.ndarray, part: str, column: Column, table: Table, options: Options) -> None:
    """Refuse weeks or months that pass New Year in the order of the rows, which sorting would put out of order."""
    last, least = (53, 26) if part == "week" else (12, 10)
    if options.series or (values % 1).any() or values.min() < 0 or values.max() > last:
        return
    if options.count or any(map(names.is_count, table.names)):
        # Each of several series runs through the year afresh, and repeated periods are dealt with later.
        order = np.sort(np.unique(values, return_index=True)[1])
    elif part == "week":
        order = np.flatnonzero(np.diff(values, prepend=-1))
    else:  # the months of a few cases leap by chance
        return
    steps = np.diff(values[order])
    leaps = np.flatnonzero(np.abs(steps) > least)
    # Sorted rows leap only over a gap, and shuffled rows leap all the time.
    if (steps > 0).all() or (steps < 0).all() or not 1 <= len(leaps) <= max(1, len(steps) / 20):
        return
    before, after = order[leaps[0] : leaps[0] + 2]
    column.refuse(
        np.arange(len(values)) == after,
        f"after {part} {values[before]:g}, so the {part}s may run into another year. Name a column of years and "
        f"this one in time=, or set {parsing.PLAIN} to sort them as plain numbers.",
    )


def _check_years(timeline: Timeline, values: np.ndarray, column: Column) -> None:
    """Refuse years that cannot be meant."""
    if timeline.dated:
        low, high = (dates.from_months(np.array((year - 1970) * 12)) for year in limits.PLAUSIBLE_YEARS)
        for side, wild in (("start", values < low), ("end", values >= high)):
            if getattr(timeline, side) is None:
                column.refuse(wild, f"an unlikely year. Correct it, or set {side}= to keep it or leave it out.")


def check_strays(timeline: Timeline, options: Options, notes: Notes) -> None:
    """Ask about a few dates far from all others. Among numbers, sequences or aftershocks they may be a long tail."""
    values = timeline.values
    distinct = np.unique(values)
    if len(distinct) < 8:
        return
    widest = int(np.argmax(np.diff(distinct)))
    late = widest >= len(distinct) / 2
    far = values > distinct[widest] if late else values <= distinct[widest]
    side = "end" if late else "start"
    alone = distinct[widest + 1] - distinct[widest] > 2 * np.ptp(values[~far])
    if alone and far.sum() <= max(2, len(values) / 100) and getattr(timeline, side) is None:
        index = np.argmax(far)
        doubt = (
            f"Found {counted(far.sum(), 'row')} far from all others, such as row {timeline.rows[index]} with "
            f"{quoted(timeline.show(values[index]))}. Correct any mistake, or set {side}= to keep or drop such rows."
        )
        half, most = np.quantile(values[~far] - distinct[0], [0.5, 0.9])
        thins_out = late and len(values) >= 50 and most > 10 * half > 0
        if timeline.dated and options.series is None and not thins_out:
            raise InputError(doubt)
        notes.warn(doubt)


def check_ends(timeline: Timeline, sides: tuple[str, ...]) -> None:
    """Ask about a line list whose window is set, on one of these sides, by a few rows beyond a silence."""
    for side in sides if timeline.grain else ():
        sign = 1 if side == "end" else -1
        if getattr(timeline, side) is None and (edge := before_strays(sign * timeline.values)) is not None:
            index = np.argmax(sign * timeline.values)
            day, usual = timeline.show(timeline.values[index]), timeline.show(sign * edge)
            raise InputError(
                f"The {'last' if side == 'end' else 'first'} date, {day} in row {timeline.rows[index]}, is far from "
                f"the others, and would add empty periods. Correct it, leave it out with {side}={literal(usual)}, or "
                f"keep it with {side}={literal(day)}."
            )


def before_strays(values: np.ndarray) -> float | None:
    """The last regular value, if a few rows follow it after a silence that the pace before makes implausible."""
    days, rows = np.unique(values, return_counts=True)
    gaps = np.diff(days)
    for last in range(max(len(days) - 1 - _MOST_STRAYS, _RECENT - 1), len(days) - 1):
        first = last + 1 - _RECENT
        few = rows[last + 1 :].sum() <= max(2, np.median(rows[first : last + 1]) / 5)
        if few and last == len(days) - 2 and gaps[last] > days[last] - days[0]:
            return float(days[last])
        since = min(first, max(int(np.searchsorted(days, days[last] - 3 * gaps[last])) - 1, 0))
        unusual = gaps[last] > 2 * gaps[since:last].max()  # longer than weekends and other breaks
        if few and unusual and _chance_of_silence(gaps[: last + 1], rows[1 : last + 1]) < _IMPLAUSIBLE:
            return float(days[last])
    return None


def _chance_of_silence(gaps: np.ndarray, rows: np.ndarray) -> float:
    """Of the last gap, at the latest rate before it. `rows` came at the ends of the other gaps.

    Rows are Poisson, with a gamma law for their rate. They count for less once it has halved, as at an outbreak's end.
    """
    seen, spans = np.cumsum(rows[::-1]), np.cumsum(gaps[-2::-1])
    latest, earlier = np.minimum(np.searchsorted(seen, _PACE_ROWS), len(seen) - 1)
    kept = min(2 * (seen[latest] / spans[latest]) / (seen[earlier] / spans[earlier]), 1.0)
    empty = gaps[-1] - gaps[-_RECENT:].min()
    return float((spans[latest] / (spans[latest] + empty)) ** (kept * seen[latest]))
