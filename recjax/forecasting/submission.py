"""A round's table for a hubverse hub, built from sample paths and checked against the hub's tasks.json."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from recjax.data import Counts
from recjax.errors import InputError, first_few
from recjax.forecasting.forecast import Forecast
from recjax.forecasting.hubs import period_ends
from recjax.forecasting.rounds import END_COLUMNS, Round, choices

CHANGES = ("large_decrease", "decrease", "stable", "increase", "large_increase")
_LEAST_CHANGE = 10  # cases, below which any change is stable
_OUTPUT = ("output_type", "output_type_id", "value")


class Series(NamedTuple):
    """A stream in a hub's units, whose groups are the hub's locations. `paths` run from the last reports on.

    `whole` stands for everyone, such as 100 in a percentage. It is None for counts.
    """

    past: Counts
    paths: Forecast
    whole: float | None = None

    @property
    def ends(self) -> list[str]:
        """The last day of each period of the paths."""
        return period_ends(self.paths.edges[1:], self.paths.time_unit, self.paths.origin).tolist()

    def places(self, task: Mapping[str, Any]) -> list[str]:
        """Those that a task asks for, and that have paths."""
        return [place for place in choices(task["task_ids"], "location") if place in (self.paths.groups or ())]

    def during(self, place: str, days: Sequence[str]) -> np.ndarray:
        """A place's paths in the periods that end on these days."""
        own = self.paths.samples[..., (self.paths.groups or ()).index(place)]
        return own[:, list(map(self.ends.index, days))]

    def within(self, edges: np.ndarray) -> Forecast:
        """The paths between some of their edges."""
        first = int(np.searchsorted(self.paths.edges, edges[0]))
        return dataclasses.replace(self.paths, edges=edges, samples=self.paths.samples[:, first:][:, : len(edges) - 1])


class Submission(NamedTuple):
    """A checked `table`, and what it was made from. `targets` has the kind and the rows of each that it holds."""

    round: Round
    streams: Mapping[str, Series]
    people: Mapping[str, float]
    table: pd.DataFrame
    targets: dict[str, tuple[str, pd.DataFrame]]
    lacking: list[str]

    def noun(self, name: str) -> str:
        """What the hub calls a target."""
        return next((about["target_name"] for about, _ in self.round.targets() if about["target_id"] == name), name)


def submission(
    one: Round, streams: Mapping[str, Series], people: Mapping[str, float], thresholds: Sequence[Sequence[float]]
) -> Submission:
    """The round's table. The peak and the change are those of the first stream.

    `thresholds` has, from horizon 0 on, the changes per 100,000 `people` that end "stable" and that start "large".
    """
    tables: list[pd.DataFrame] = []
    targets: dict[str, tuple[str, pd.DataFrame]] = {}
    first = next(iter(streams.values()))
    for about, task in one.targets():
        name, kinds = about["target_id"], task["output_type"]
        if name in streams and about["is_step_ahead"]:
            kind, rows = "stream", _ahead(one, task, streams[name])
        elif set(choices(kinds.get("pmf", {}), "output_type_id")) == set(CHANGES) and first.whole is None:
            kind, rows = "change", _changes(one, task, first, people, thresholds)
        elif "peak" in name and not about["is_step_ahead"] and one.season():
            when = about["target_type"] == "date"
            kind, rows = "peak week" if when else "peak size", _peaks(one.season(), task, first, when)
        else:
            continue
        if parts := [pd.DataFrame(one.settled(about, task) | part) for part in rows]:
            tables.append(_numbered(pd.concat(parts), task, sum(map(len, tables))))
            targets[name] = kind, pd.concat([*targets.get(name, ())[1:], tables[-1]])
    lacking = [*dict.fromkeys(about["target_id"] for about, _ in one.targets() if about["target_id"] not in targets)]
    if not tables:
        raise InputError(f"The data give none of the hub's targets, {first_few(lacking)}, in its locations.")
    columns = [*dict.fromkeys(name for task in one.tasks for name in task["task_ids"]), *_OUTPUT]
    table = pd.concat(tables, ignore_index=True).reindex(columns=columns)
    table = table.astype({"horizon": "Int64"}) if "horizon" in table else table
    check(table, one)
    return Submission(one, streams, people, table, targets, lacking)


def _steps(one: Round, task: Mapping[str, Any], series: Series) -> Iterator[tuple[dict[str, Any], np.ndarray, int]]:
    """Each location's and horizon's task ids, the location's paths, and the position of the period in them."""
    ids, ends = task["task_ids"], series.ends
    zero, dated = ends.index(one.zero), [name for name in END_COLUMNS if choices(ids, name)]
    for place in series.places(task):
        values = series.during(place, ends)
        for step in (step for step in choices(ids, "horizon") if zero + step >= 0):
            if all(ends[zero + step] in choices(ids, name) for name in dated):
                yield (
                    {"location": place, "horizon": step} | dict.fromkeys(dated, ends[zero + step]),
                    values,
                    zero + step,
                )


def _summaries(task: Mapping[str, Any], values: np.ndarray) -> Iterator[dict[str, Any]]:
    for kind, rules in task["output_type"].items():
        if kind == "quantile":
            ids: Any = sorted(choices(rules, "output_type_id"))
            found = np.quantile(values, ids, method="inverted_cdf")
        elif kind == "sample":
            size = min(rules["output_type_id_params"]["max_samples_per_task"], len(values))
            ids, found = np.arange(size), values[:size]
        elif kind in ("mean", "median"):
            ids, found = [None], np.array([getattr(np, kind)(values)])
        else:
            continue
        found = np.round(found, 0 if rules["value"]["type"] == "integer" else 8)
        written = [int(value) if value % 1 == 0 else float(value) for value in found]
        yield {"output_type": kind, "output_type_id": pd.Series(ids, dtype=object), "value": np.array(written, object)}


def _shares(names: Sequence[str], chosen: np.ndarray) -> dict[str, Any]:
    """Half a path is added to each category, since no simulation shows that one is impossible."""
    counts = np.bincount(chosen, minlength=len(names)) + 0.5
    return {"output_type": "pmf", "output_type_id": list(names), "value": (counts / counts.sum()).astype(object)}


def _ahead(one: Round, task: Mapping[str, Any], series: Series) -> Iterator[dict[str, Any]]:
    return (own | rows for own, values, at in _steps(one, task, series) for rows in _summaries(task, values[:, at]))


def _changes(
    one: Round,
    task: Mapping[str, Any],
    series: Series,
    people: Mapping[str, float],
    thresholds: Sequence[Sequence[float]],
) -> Iterator[dict[str, Any]]:
    for own, values, at in _steps(one, task, series):
        if 0 <= (step := own["horizon"]) < min(len(thresholds), at) and own["location"] in people:
            change = values[:, at] - values[:, at - step - 1]
            size = np.searchsorted(thresholds[step], abs(change) * 1e5 / people[own["location"]], "right")
            yield own | _shares(CHANGES, 2 + np.sign(change).astype(int) * size * (abs(change) >= _LEAST_CHANGE))


def _peaks(season: list[str], task: Mapping[str, Any], series: Series, when: bool) -> Iterator[dict[str, Any]]:
    if not set(season) <= set(series.ends):
        return
    random = np.random.default_rng(0)
    for place in series.places(task):
        values = series.during(place, season)
        if when:  # the noise only parts ties
            highest = values == values.max(axis=1, keepdims=True)
            yield {"location": place} | _shares(season, np.argmax(highest + random.random(values.shape) / 2, axis=1))
        else:
            yield from ({"location": place} | rows for rows in _summaries(task, values.max(axis=1)))


def _numbered(table: pd.DataFrame, task: Mapping[str, Any], start: int) -> pd.DataFrame:
    """Samples share an id where they are of one path, within the hub's compound set of task ids."""
    table = table.reset_index(drop=True)
    if (drawn := table["output_type"] == "sample").any():
        rules, rows = task["output_type"]["sample"]["output_type_id_params"], table[drawn]
        apart = [name for name in rules.get("compound_taskid_set") or () if name in rows]
        numbers = start + 1 + rows.groupby([*apart, "output_type_id"], sort=False).ngroup()
        table.loc[drawn, "output_type_id"] = numbers if rules["type"] == "integer" else "s" + numbers.astype(str)
    return table


def check(table: pd.DataFrame, one: Round) -> None:
    """Refuse a table that breaks a rule of the round's tasks."""
    ids, left = [name for name in table if name not in _OUTPUT], np.ones(len(table), bool)
    if table.duplicated([*ids, *_OUTPUT[:2]]).any():
        _refuse("it repeats a row")
    for task in one.tasks:
        allowed = {name: choices(task["task_ids"], name) for name in ids}
        mine = np.all([table[name].isin(own) if own else table[name].isna() for name, own in allowed.items()], axis=0)
        rows, left = table[mine], left & ~(mine & table["output_type"].isin(list(task["output_type"])).to_numpy())
        for name, given in task["task_ids"].items():
            if name != one.column and (missing := [v for v in given["required"] or () if v not in set(rows[name])]):
                _refuse(f"it lacks the required {name} {first_few(list(map(str, missing)))}")
        for kind, rules in task["output_type"].items():
            own = rows[rows["output_type"] == kind]
            if rules.get("is_required") and len(own.drop_duplicates(ids)) < len(rows.drop_duplicates(ids)):
                _refuse(f"it lacks the required output type {kind}")
            if len(own):
                _check_values(own.assign(value=own["value"].astype(float)), ids, kind, rules)
    if left.any():
        _refuse(f"no task allows the row {table[left].iloc[0].to_dict()}")


def _check_values(rows: pd.DataFrame, ids: list[str], kind: str, rules: Mapping[str, Any]) -> None:
    limits, values, each = rules["value"], rows["value"], rows.groupby(ids, dropna=False)
    whole = limits["type"] != "integer" or not (values % 1).any()
    if not (whole and values.between(limits.get("minimum", -1e300), limits.get("maximum", 1e300)).all()):
        _refuse(f"a {kind} is not a {limits['type']} within the hub's limits")
    if kind == "sample":
        least, most = (rules["output_type_id_params"][f"{end}_samples_per_task"] for end in ("min", "max"))
        if not each.size().between(least, most).all():
            _refuse(f"it needs {least} to {most} samples; raise paths=")
        if rows["output_type_id"].astype(str).str.len().max() > rules["output_type_id_params"].get("max_length", 99):
            _refuse("a sample's id is too long")
    elif kind not in ("mean", "median") and (wanted := choices(rules, "output_type_id")):
        required = rules["output_type_id"].get("required") or ()
        present = rows["output_type_id"].isin(required).groupby(each.ngroup()).sum()
        if not rows["output_type_id"].isin(wanted).all() or (present < len(required)).any():
            _refuse(f"the ids of its {kind} are not those that the hub asks for")
    if kind == "quantile" and (each["value"].diff() < 0).any():
        _refuse("its quantiles fall")
    if kind == "pmf" and not np.allclose(each["value"].sum(), 1, rtol=0, atol=1e-9):
        _refuse("its probabilities do not add up to 1")


def _refuse(reason: str) -> None:
    raise InputError(f"The submission would break tasks.json, and was not written: {reason}.")
