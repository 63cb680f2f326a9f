"""A list of independent series, as one data set."""

from typing import Any

from recjax.data.counts import Counts
from recjax.data.events import Events
from recjax.errors import InputError


def one_data_set(data: Any) -> Events | Counts:
    """A list is stacked, and anything but data is refused."""
    if isinstance(data, Events | Counts):
        return data
    if not isinstance(data, list | tuple):
        sources = "Events.from_times, Counts.from_bins or recjax.read"
        raise InputError(f"Expected Events or Counts, from {sources}; got {type(data).__name__}.")
    for kind in (Events, Counts):
        if data and all(isinstance(series, kind) for series in data):
            return kind.stack(data)
    raise InputError("A list must hold one or more Events, or else Counts. For times, use Events.from_times.")
