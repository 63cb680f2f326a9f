"""A round of a hubverse hub, as its tasks.json describes it: its targets, its dates and its deadline."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from recjax.errors import InputError

END_COLUMNS = ("target_end_date", "target_date")
_SHIFTS = (0, -1, 1, -2, 2, -3, 3)  # periods by which horizon 0 may lie off its usual place, the nearest first


class Round(NamedTuple):
    """One round. `column` is the task id that holds its `date`, and `zero` the last day of horizon 0.

    `due` is the hub's `submissions_due`.
    """

    column: str
    date: str
    zero: str
    tasks: list[dict[str, Any]]
    due: Mapping[str, Any]

    @classmethod
    def of(cls, config: Mapping[str, Any], after: str, date: str | None = None) -> Round:
        """The round of this `date`, or else the first that can use data which end on the day `after`."""
        found: dict[str, Round] = {}
        for each in config["rounds"]:
            for task in each["model_tasks"]:
                for column, day in _dates(each, task["task_ids"]):
                    found.setdefault(day, cls(column, day, day, [], each.get("submissions_due") or {}))
                    found[day].tasks.append(task)
        if not found:
            raise InputError("recjax writes rounds that are named by a date, and tasks.json has none.")
        later = (day for day, one in found.items() if min(day, one.cutoff()) >= after)
        if (chosen := date or min(later, default=None)) not in found:
            wanted = f"on {date}" if date else f"after the data, which end on {after}"
            raise InputError(f"The hub has no round {wanted}. Its rounds run from {min(found)} to {max(found)}.")
        one = found[str(chosen)]
        one.window()
        for target in one.targets():
            one.settled(*target)
        return one

    def window(self) -> tuple[str, str] | None:
        """The first and the last day on which the hub takes this round, if it says."""
        if not self.due:
            return None
        if (name := self.due.get("relative_to")) is None:
            return days_after(self.due["start"], 0), days_after(self.due["end"], 0)
        days = [self.date] if name == self.column else choices(self.tasks[0]["task_ids"], name)
        if len(days) != 1:
            raise InputError(f"submissions_due is relative to {name!r}, which does not give the round one date.")
        return days_after(days[0], self.due["start"]), days_after(days[0], self.due["end"])

    def cutoff(self) -> str:
        """The last day whose data the round may use: its eve, or else the eve of a deadline that follows it."""
        late = max(self.due["end"], 0) if self.due.get("relative_to") == self.column else 0
        return days_after(self.date, late - 1)

    def placed(self, end: str, days: int) -> Round:
        """With horizon 0 among periods of so many `days`, of which one has its last day on `end`.

        It is usually the period that holds the round's date; where horizons start at 1, the last that has ended by
        then. It moves if the hub's lists of rounds, horizons and target dates then agree, and otherwise do not.
        """
        tasks = [task["task_ids"] for task in self.tasks if choices(task["task_ids"], "horizon")]
        from_one = all(min(choices(ids, "horizon")) > 0 for ids in tasks)

        def zeros(dates: list[str], shift: int) -> np.ndarray:
            since = (np.array(dates, "datetime64[D]") - np.datetime64(end)).astype(int)
            return np.datetime64(end) + days * ((since if from_one else since + days - 1) // days + shift)

        def agrees(ids: Mapping[str, Any], shift: int) -> bool:
            listed = np.array([day for name in END_COLUMNS for day in choices(ids, name)], "datetime64[D]")
            starts = zeros(choices(ids, self.column) or [self.date], shift)
            wanted = starts[:, None] + days * np.array(choices(ids, "horizon"))
            return not listed.size or bool(np.isin(wanted, listed).all())

        shift = next((shift for shift in _SHIFTS if all(agrees(ids, shift) for ids in tasks)), 0)
        return self._replace(zero=str(zeros([self.date], shift)[0]))

    def targets(self) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
        """Each target's metadata, with its task."""
        return ((about, task) for task in self.tasks for about in task["target_metadata"])

    def season(self) -> list[str]:
        """The periods among which the peak is sought. It is empty unless this round lies in or shortly before them."""
        for about, task in self.targets():
            if about["target_type"] == "date" and "pmf" in task["output_type"]:
                days = sorted(choices(task["output_type"]["pmf"], "output_type_id"))
                if pd.Timestamp(days[0]) - pd.DateOffset(months=3) <= pd.Timestamp(self.date) <= pd.Timestamp(days[-1]):
                    return days
        return []

    def horizons(self) -> set[int]:
        """All that any target asks for, and 0."""
        return {0, *(step for task in self.tasks for step in choices(task["task_ids"], "horizon"))}

    def settled(self, about: Mapping[str, Any], task: Mapping[str, Any]) -> dict[str, Any]:
        """The task ids that all rows of a target share."""
        found = {self.column: self.date} | (about["target_keys"] or {})
        for name in task["task_ids"].keys() - {*found, "location", "horizon", *END_COLUMNS}:
            if len(allowed := choices(task["task_ids"], name)) > 1:
                raise InputError(f"The hub asks for forecasts by {name!r}, which recjax cannot write.")
            found |= {name: allowed[0]} if allowed else {}
        return found


def choices(parent: Mapping[str, Any], name: str) -> list[Any]:
    """The required and the optional values of a task id or an output type id."""
    given = parent.get(name) or {}
    return [*(given.get("required") or ()), *(given.get("optional") or ())]


def days_after(day: str, days: float) -> str:
    """Another date, as text."""
    return str(datetime.date.fromisoformat(day) + datetime.timedelta(days))


def _dates(each: Mapping[str, Any], ids: Mapping[str, Any]) -> list[tuple[str, str]]:
    """The dates of one entry of `rounds`, each with the task id that holds it."""
    name = each["round_id"]
    if each["round_id_from_variable"]:
        return [(name, day) for day in choices(ids, name)]
    column = next((key for key in ids if key not in END_COLUMNS and choices(ids, key) == [name]), "round_id")
    return [(column, name)] if re.fullmatch(r"\d{4}-\d\d-\d\d", name) else []
