"""The rows that are read, with what has been settled about each."""

import dataclasses

import numpy as np

from recjax.reading.groups.labels import Groups
from recjax.reading.periods.spans import Step
from recjax.reading.periods.timeline import Timeline
from recjax.reading.table.cells import Column, Table


@dataclasses.dataclass(frozen=True)
class Records:
    """A table with the time and group of each row. `used` names the columns that have a role."""

    table: Table
    timeline: Timeline
    groups: Groups | None
    used: set[str]


@dataclasses.dataclass(frozen=True)
class Tallies(Records):
    """Rows of counts with their periods. `timeline` stays that of the whole table, in which `index` finds each row."""

    columns: list[Column]
    index: np.ndarray
    starts: np.ndarray
    stops: np.ndarray
    step: Step | None
    running: bool

    @property
    def titles(self) -> list[str]:
        """The names of the columns of counts."""
        return [column.name for column in self.columns]

    def take(self, keep: np.ndarray) -> "Tallies":
        """The rows that are marked, or at these positions."""
        groups = self.groups and self.groups._replace(of_row=self.groups.of_row[keep])
        columns, own = [column.take(keep) for column in self.columns], (self.index, self.starts, self.stops)
        index, starts, stops = (values[keep] for values in own)
        table = self.table.take(keep)
        return Tallies(table, self.timeline, groups, self.used, columns, index, starts, stops, self.step, self.running)
