"""A list of independent series, as one data set."""

from typing import Any

import numpy as np

from recjax.core import is_traced
from recjax.data.counts import Counts
from recjax.data.events import Events
from recjax.data.sequences import Sequences
from recjax.errors import InputError

_WASTEFUL, _LEAST_ROWS = 3, 2**15  # a stack's rows over its events and series; and its rows


def one_data_set(data: Any) -> Events | Counts:
    """A list is stacked, and anything but data is refused. Events that would be mostly padding become `Sequences`."""
    if isinstance(data, Events) and np.ndim(data.times) == 2 and not is_traced(data):
        return Sequences.of(data) if _is_wasteful(np.asarray(data.count), data.times.size) else data
    if isinstance(data, Events | Counts):
        return data
    if not isinstance(data, list | tuple):
        sources = "Events.from_times, Counts.from_bins or recjax.read"
        raise InputError(f"Expected Events or Counts, from {sources}; got {type(data).__name__}.")
    if data and all(isinstance(series, Counts) for series in data):
        return Counts.stack(data)
    if not data or not all(isinstance(series, Events) and not np.ndim(series.count) for series in data):
        raise InputError("A list must hold single series of Events, or else Counts. For times, use Events.from_times.")
    if is_traced(data):
        raise InputError("A list of Events cannot be traced. Stack it before jit, with Events.stack.")
    counts, rows = np.array([series.count for series in data]), max(len(series.times) for series in data)
    return Sequences.of(data) if _is_wasteful(counts, rows * len(data)) else Events.stack(data)


def _is_wasteful(counts: np.ndarray, rows: int) -> bool:
    return bool(rows > max(_WASTEFUL * np.sum(counts + 1), _LEAST_ROWS))
