"""Columns of numbers, with either decimal mark."""

import contextlib
import re

import numpy as np
import pandas as pd

from recjax.reading.table.cells import Column, Table, is_empty
from recjax.reading.table.spellings import is_number, number_pattern


def to_numbers(column: Column, table: Table, decimal: str | None, whole: bool = False) -> np.ndarray:
    """The cells as float64, with NaN for empty ones. `whole` says that fractions are not expected."""
    plain_only = decimal != "," and table.usual_decimal == "." and not whole
    if plain_only and not re.search(r"[^0-9.eE+-]", "".join(column.texts)):
        with contextlib.suppress(ValueError):  # long columns of plain numbers are common, and need no patterns
            values = column.texts.astype(np.float64)
            if np.isfinite(values).all():
                return values[column.codes]
    texts = ["" if is_empty(text) else text for text in column.texts]
    mark = decimal or _decimal_mark(texts, column, table.usual_decimal, whole)
    bad = _misfits(texts, mark)
    if not bad.any():
        plain = str.maketrans(dict.fromkeys(" ',.") | {mark: "."})
        values = np.array([float(text.translate(plain) or "nan") for text in texts])
        bad = np.isinf(values)
    column.refuse(bad[column.codes], f"which is not a number when {mark!r} is the decimal mark. Correct or empty it.")
    return values[column.codes]


def with_zeros(column: Column) -> Column:
    """The column with 0 for "Nil", if it has numbers too."""
    if {"Nil", "nil", "NIL"}.isdisjoint(column.texts) or not any(map(is_number, column.texts)):
        return column
    return Column.of(pd.Series(np.where(column.matches("nil"), "0", column.cells)), column.name, column.rows)


def _misfits(texts: list[str], mark: str) -> np.ndarray:
    match = re.compile(number_pattern(mark), re.ASCII).fullmatch
    return np.array([bool(text) and match(text) is None for text in texts], bool)


def _decimal_mark(texts: list[str], column: Column, usual: str, whole: bool) -> str:
    marked = [text for text in texts if "." in text or "," in text]
    if not marked or (usual == "." and not whole and not any("," in text for text in marked)):
        return usual
    as_point, as_comma = _misfits(marked, ".").sum(), _misfits(marked, ",").sum()
    if as_point or as_comma:
        return "." if as_point <= as_comma else ","
    # Every mark has three digits after it, so it may set thousands apart.
    padded = whole and all(text.endswith(".000") for text in texts if text)
    if padded or whole == (usual in marked[0]):
        cure = 'Set decimal="." or decimal=",".'
        column.refuse(column.matches(".*[.,].*"), f"where the mark may be decimal or set thousands apart. {cure}")
    return usual
