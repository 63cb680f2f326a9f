"""Rows that share a period: whether they may be added up, and which of them only repeat the others' cases."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from recjax.errors import InputError
from recjax.reading.arrivals.hints import advice
from recjax.reading.notes import Notes, counted, listed, quoted
from recjax.reading.options import Options
from recjax.reading.roles import names
from recjax.reading.table.cells import Column, Table, is_empty
from recjax.reading.table.filters import asked_of, is_chosen, keeps_all
from recjax.reading.table.header import TOTAL

SETTLED = np.log(100)  # the odds against chance at which a sum is taken for a total
_MOST_SEARCHED = 300  # groups among which subtotals are sought; the cost grows with the cube
_UNIT = r" ?(?P<{}>[^\W\d_]*?)\.? ?"
_RANGES = [
    re.compile(rf"\D*?{form}(?P<rest>\D*)")
    for form in (
        rf"(?P<low>\d+){_UNIT.format('unit')}(?:-|to|_|bis| a | à ) ?\D?(?P<high>\d+)",
        r"(?:<|under|less than) ?(?P<under>\d+)",
        r"(?:>=?|≥|over) ?(?P<low>\d+)",
        rf"(?P<low>\d+){_UNIT.format('unit')}(?:\+|plus|(?:and|or) (?:over|older|above))",
    )
]
_YEAR = 365.25
_DAYS = {
    word: days
    for days, words in (
        (_YEAR, "y yo yr yrs year years a an ans ano anos anni j jahr jahre jaar"),
        (_YEAR / 12, "m mo mos mth mths month months mes meses mois mesi monat monate maanden"),
        (7.0, "w wk wks week weeks semanas semaines wochen"),
        (1.0, "d day days dias jours tage"),
    )
    for word in words.split()
}


class Ages(NamedTuple):
    """A range in days. One that begins at `last` or later only adjoins it, as 5-10 adjoins 0-5."""

    first: float
    last: float
    stop: float
    units: frozenset[str]


class Total(NamedTuple):
    """A group that may repeat the cases of others, why, and whether the table settles it."""

    group: int
    reason: str
    settled: bool


def check_one_series(table: Table, used: set[str], options: Options) -> None:
    """Refuse counts of several places or diseases, unless they are to be added up."""
    for column in table.columns:
        if column.name in used or not names.is_place(column.name) or column.holds == "nothing":
            continue
        values = column.distinct()
        code = names.words(column.name) & {"id", "code"} or column.matches(r"0\d+").any()
        if len(values) == 1 or (column.holds == "number" and not code):
            continue
        if options.repeated == "sum":
            if column.empty.any() and table.get("CountValue"):
                raise column.fault(
                    column.empty,
                    f"so it covers the places of other rows too. Choose a level with {options.also(column.name, None)} "
                    f"or {options.also(column.name, {'not': None})}.",
                )
        elif options.repeated or not is_chosen(column, table, options):  # else repeated periods are refused later
            example = next(value for value in values if not is_empty(value))
            raise InputError(
                f"The table holds several series: {quoted(column.name)} has {listed(values, 5)}. Choose one with "
                f'{options.also(column.name, example)}, add them up with repeated="sum", '
                f"or keep them as groups with {options.also_by(column.name)}."
            )


def telling(table: Table, used: set[str], period: np.ndarray) -> list[Column]:
    """The columns of labels that tell rows of one period apart, those with the most labels first."""
    first = np.unique(period, return_index=True)[1][period]
    found: list[tuple[int, int, Column]] = []
    for column in table.columns:
        if column.name in used or (labels := column.labels()).max() == 0 or (labels == labels[first]).all():
            continue
        code = (
            labels.max() < len(labels) / 2 and not names.is_count(column.name) and not column.matches(r".*[.,].*").any()
        )
        if column.holds != "number" or code:
            found.append((-labels.max(), len(found), column))
    return [column for *_, column in sorted(found)]


def groups(table: Table, used: set[str], period: np.ndarray) -> np.ndarray:
    """For each row, the number of its series, from as few columns as tell the rows of a period apart."""
    group, cells = np.zeros(len(period), np.int64), period.max() + 1
    for column in sorted(telling(table, used, period), key=lambda c: (not names.is_place(c.name), c.holds != "text")):
        finer = pd.factorize(group * len(period) + column.labels())[0]
        if (number := len(np.unique(finer * len(period) + period))) > cells:
            group, cells = finer, number
    return group


def addable(
    table: Table, used: set[str], period: np.ndarray, values: np.ndarray, options: Options, notes: Notes
) -> np.ndarray:
    """Which rows can be added up without counting a case twice."""
    keep = np.ones(len(values), bool)
    columns = telling(table, used, period)
    for column in columns:
        if names.is_age(column.name) or _holds_ages(column):
            place = [other.labels() for other in columns if other is not column and names.is_place(other.name)]
            cell = np.unique(np.column_stack([period, *place]), axis=0, return_inverse=True)[1].ravel()
            keep &= ~_within_wider_ages(column, cell, values, table, options, notes)
    for column in columns:
        keep[keep] = ~_totals(column.take(keep), period[keep], values[keep], table, options, notes)
    for column in telling(table.take(keep), used, np.unique(period[keep], return_inverse=True)[1]):
        tycho = table.get("CountValue") and not (names.is_place(column.name) or names.is_age(column.name))
        outcomes = [label for label in column.distinct() if names.is_outcome(label)] * (not names.is_place(column.name))
        if (tycho or outcomes or names.is_version(column.name)) and not is_chosen(column, table, options):
            if column.holds == "date" and not (options.reported or options.versions):
                raise InputError(f"Rows of one period differ in {quoted(column.name)}, so {advice(column.name)}.")
            labels = column.distinct()
            example = next((text for text in column.texts if text not in outcomes), column.cell(0))
            raise InputError(
                f"Rows of one period differ in {quoted(column.name)} ({listed(labels, 3)}), so they may report the "
                f"same cases. Choose one with {options.also(column.name, example)}, or if they do not, "
                f"keep all with {options.also(column.name, {'not': []})}."
            )
        if column.holds == "text":
            notes.append(f"Added up the {len(column.distinct()):,} series in {quoted(column.name)}.")
    return keep


def with_lone_totals(keep: np.ndarray, period: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The rows to add up. A period that has only a total keeps it."""
    known = ~np.isnan(values)
    return keep | ~np.isin(period, period[keep & known]) & (np.bincount(period, known) == 1)[period]


def find_totals(cases: np.ndarray) -> list[Total]:
    """Totals among the columns of a (periods, groups) table, in which NaN means that a group has no count."""
    known, filled = ~np.isnan(cases), np.nan_to_num(cases)
    sizes, found, parts = filled.sum(axis=0), list[Total](), list[int]()
    order = [int(group) for group in np.argsort(sizes, kind="stable") if sizes[group] > 0]
    for group in order:
        own, others = (
            filled[known[:, group], group],
            filled[known[:, group]][:, parts] if _searched(order, group) else None,
        )
        verdict = None if others is None else _as_total(own, others, group == order[-1], len(order))
        if verdict is not None:
            found.append(Total(group, *verdict))
        if verdict is None or not verdict[1]:
            parts.append(group)
    return found


def _searched(order: list[int], group: int) -> bool:
    return group != order[0] and (len(order) <= _MOST_SEARCHED or group == order[-1])


def _as_total(own: np.ndarray, others: np.ndarray, largest: bool, groups: int) -> tuple[str, bool] | None:
    """Whether a group is the sum of smaller ones, and whether chance could have made it so."""
    from scipy.optimize import nnls

    shared = others.any(axis=1)
    own, others = own[shared], others[shared]
    rest, several = others.sum(axis=1), others.shape[1] > 1
    # An independent Poisson count hits a given value with probability at most 1 / sqrt(2π value).
    odds = np.sum(np.log(2 * np.pi * own[own > 0])) / 2 - np.log(groups)
    if not own.any():
        return None
    odds *= np.ptp(own) > 0  # a series that never changes is not Poisson, and repeats one coincidence
    if largest and (own == rest).all() and (several or odds > SETTLED):
        return "equals the sum of the others", several and odds > SETTLED
    below = others[:, (others <= own[:, None]).all(axis=0) & others.any(axis=0)]
    if 1 < below.shape[1] <= _MOST_SEARCHED and odds - below.shape[1] * np.log(2) > SETTLED:
        rows = below.any(axis=1)
        members = nnls(below[rows], own[rows], maxiter=100 * below.shape[1])[0] > 0.5
        if members.sum() > 1 and (below[:, members].sum(axis=1) == own).all():
            return f"equals the sum of {members.sum()} others", True
    if not largest or not several or odds <= SETTLED:
        return None
    levels = round(rest.sum() / own.sum())
    if levels > 1 and (levels * own == rest).all() and below.shape[1] > levels:
        return f"is the sum of the others on each of {levels} levels", False
    close = (own >= rest).mean() >= 0.9 and rest.sum() >= 0.8 * own.sum()
    return ("is close to the sum of the others", False) if close or (own == rest).mean() > 0.5 else None


def _totals(
    column: Column, period: np.ndarray, values: np.ndarray, table: Table, options: Options, notes: Notes
) -> np.ndarray:
    """The rows of groups that are totals. Asks where the table leaves it open."""
    labels = column.labels()
    texts = column.texts[column.codes[np.unique(labels, return_index=True)[1]]]
    if len(texts) < 2 or len(texts) * (period.max() + 1.0) > 100 * len(values):  # labels of rows, not of series
        return np.zeros(len(values), bool)
    sums = pd.Series(values).groupby([period, labels]).sum(min_count=1).unstack().to_numpy()
    found = {total.group: total for total in find_totals(sums)}
    for group, text in enumerate(texts):
        if re.fullmatch(TOTAL, text, re.IGNORECASE):
            total = found.get(group, Total(group, "is named like a total", False))
            found[group] = total._replace(settled=total.settled or total.reason.startswith("equals"))
    if keeps_all(column, table, options):
        found = {group: total._replace(settled=False) for group, total in found.items()}
    for group, reason, settled in found.values():
        if settled:
            continue
        doubt = (
            f"Row {column.rows[labels == group][0]} has {quoted(texts[group])} in {quoted(column.name)}, which {reason}"
        )
        if not is_chosen(column, table, options):
            raise InputError(
                f"{doubt}, so a sum may count cases twice. Leave it out with "
                f"{options.also(column.name, {'not': texts[group]})}, or if it is no total, keep all with "
                f"{options.also(column.name, {'not': []})}."
                if "levels" not in reason
                else f"{doubt}, so a sum would count cases twice. Choose {options.also(column.name, texts[group])}."
            )
        notes.warn(f"{doubt}; it was added, so its cases may be counted twice.")
    totals = [total.group for total in found.values() if total.settled]
    if copies := _copies(sums, texts, set(found)):
        doubt = f"The cases of {listed(texts[copies], 4)} in {quoted(column.name)} match those of other groups"
        _question(doubt, list(texts[copies]), column, table, options, notes)
    if totals:
        notes.warn(f"Left out {listed(texts[totals])} in {quoted(column.name)}: each is the sum of other groups.")
    elif not found and len(sums) > 3 and (2 * sums[:, top := np.nansum(sums, 0).argmax()] > np.nansum(sums, 1)).all():
        notes.warn(
            f"{quoted(texts[top])} has more cases than all others in every period; if it includes them, set "
            f"{options.also(column.name, texts[top])}."
        )
    return np.isin(labels, totals)


def _copies(sums: np.ndarray, texts: np.ndarray, totals: set[int]) -> list[int]:
    """Groups that, alone or together, repeat others: a copy, or a second way to divide the same cases."""
    cases, found = np.nan_to_num(sums), list[int]()
    left = [group for group in range(len(texts)) if group not in totals and cases[:, group].any()]

    def beyond_chance(own: np.ndarray, members: int) -> bool:
        odds = np.sum(np.log(2 * np.pi * own[own > 0])) / 2 - members * np.log(len(texts))
        return bool(np.ptp(own) > 0 and odds > SETTLED)

    if sum(_ages(texts[group]) is not None for group in left) > 1:
        found += [group for group in left if names.key(texts[group]) in names.SEXES]
    twins = pd.Series([cases[:, group].tobytes() for group in left], dtype=object).duplicated()
    found += [group for group, twin in zip(left, twins, strict=True) if twin and beyond_chance(cases[:, group], 2)]
    left = [group for group, twin in zip(left, twins, strict=True) if not twin and group not in found]
    while 3 < len(left) <= _MOST_SEARCHED:
        # The first group that depends linearly on those before it, and how.
        upper = np.asarray(np.linalg.qr(cases[:, left], mode="r"))
        flat = np.abs(upper.diagonal()) < 1e-9 * np.linalg.norm(upper, axis=0)[: len(upper)]
        if not flat.any():
            break
        at = int(np.argmax(flat))
        signs = np.append(-np.linalg.solve(upper[:at, :at], upper[:at, at]).round(), 1)
        side, other = ([left[index] for index in np.flatnonzero(signs == sign)] for sign in (1, -1))
        own = cases[:, side].sum(axis=1)
        same = len(side) > 1 and (own == cases[:, other].sum(axis=1)).all() and beyond_chance(own, len(side + other))
        found += side if same else []
        left = [group for group in left if group not in (side if same else [left[at]])]
    return list(dict.fromkeys(found))


def _question(doubt: str, labels: list[str], column: Column, table: Table, options: Options, notes: Notes) -> None:
    """Ask whether to leave some groups out, unless `where` has listed the groups or kept them all."""
    wanted = asked_of(column, table, options)
    if keeps_all(column, table, options) or not isinstance(wanted, dict):
        notes.warn(f"{doubt}; all were added, so cases may be counted twice.")
        return
    before = wanted.get("not", [])
    without = wanted | {"not": [*(before if isinstance(before, list | tuple) else [before]), *labels]}
    raise InputError(
        f"{doubt}, so a sum may count cases twice. Leave them out with {options.also(column.name, without)}, "
        f"or if they are other cases, keep all with {options.also(column.name, {'not': []})}."
    )


def _holds_ages(column: Column) -> bool:
    """Whether at least half of the labels read like ranges of ages."""
    if column.holds != "text" or names.is_place(column.name) or len(column.texts) > _MOST_SEARCHED:
        return False
    found = [ages for text in column.texts if (ages := _ages(text)) and ages.first < 130 * _YEAR]
    return len(found) >= max(2, len(column.texts) / 2)


def _within_wider_ages(
    column: Column, cell: np.ndarray, values: np.ndarray, table: Table, options: Options, notes: Notes
) -> np.ndarray:
    """The rows whose ages lie inside those of another row for the same period and place."""
    ranges = {code: found for code, text in enumerate(column.texts) if (found := _ages(text))}
    inner = np.zeros(len(values), bool)
    if keeps_all(column, table, options):
        return inner
    unknown = [column.texts[code] for code, ages in ranges.items() if ages.units - _DAYS.keys()]
    if unknown and len({ages.units for ages in ranges.values()}) > 1:  # ranges in one unit compare, whatever it is
        doubt = f"The unit of {listed(unknown, 4)} in {quoted(column.name)} is unknown"
        if isinstance(asked_of(column, table, options), dict):
            raise InputError(
                f"{doubt}, so the ranges may overlap. List ranges that do not in where=, or if none do, "
                f"keep all with {options.also(column.name, {'not': []})}."
            )
        notes.warn(f"{doubt}; all were added, so cases may be counted twice.")
        return inner
    for wide, (low, high, stop, _) in ranges.items():
        whole = (column.codes == wide) & ~np.isnan(values)
        for narrow, (first, _, last, _) in ranges.items():
            if not low <= first < high or (first == low and last >= stop):
                continue
            both = (column.codes == narrow) & np.isin(cell, cell[whole])
            # Under another name, only the counts show that the labels are ranges and not codes.
            doubtful = not names.is_age(column.name) and np.nansum(values[both]) > values[whole].sum()
            if both.any() and (last > stop or doubtful):
                raise column.fault(
                    both,
                    f"which overlaps {quoted(column.texts[wide])}, so a sum would count cases twice. "
                    "List ranges that do not overlap in where="
                    + f", or if they are no ranges, set {options.also(column.name, {'not': []})}"
                    * (not names.is_age(column.name))
                    + ".",
                )
            inner |= both
    if inner.any():
        notes.warn(
            f"Left out {counted(inner.sum(), 'row')} for {listed(column.take(inner).distinct(), 4)} in "
            f"{quoted(column.name)}, whose cases a row of a wider range includes."
        )
    return inner


def _ages(text: str) -> Ages | None:
    """A label such as "5-17", "6m-4y" or "65+". A number without a unit has that of the other, or else years."""
    found = next((match.groupdict() for form in _RANGES if (match := form.fullmatch(text.lower()))), None)
    if found is None:
        return None
    own, after = (re.findall(r"[^\W\d_]+", found.get(part) or "")[:1] for part in ("unit", "rest"))
    units = [names.key(word) for word in own + after] or ["y"]
    lower, upper = _DAYS.get(units[0], _YEAR), _DAYS.get(units[-1], _YEAR)
    first = float(found.get("low", 0)) * lower
    if "under" in found:
        last = stop = float(found["under"]) * upper
    else:
        last = float(found.get("high", np.inf)) * upper
        stop = last + upper
    return Ages(first, last, stop, frozenset(units)) if first < stop else None
