"""A hubverse hub's folder: its target data, its places, and the files for one of its rounds."""

from __future__ import annotations

import dataclasses
import datetime
import json
import zoneinfo
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from omegaconf import OmegaConf

import recjax as rj
from recjax.core.files import write_atomically, write_csv
from recjax.data import clock
from recjax.data.streams import each_alone
from recjax.errors import first_few, warn
from recjax.forecasting.hubs import period_ends
from recjax.forecasting.rounds import END_COLUMNS, Round, days_after
from recjax.forecasting.submission import CHANGES, Submission, submission
from recjax.job import Job, tables
from recjax.job.metadata import Metadata
from recjax.job.targets import Targets, as_proportions, whole_of

_DAYS = {"day": 1, "week": 7}
_LATEST = 4  # periods from the end of the data to a round, beyond which the data are called stale
_USUAL = {"by": ["location"], "versions": ["as_of"], "stream": ["target"], "count": ["observation", "value"]}


@dataclasses.dataclass(frozen=True)
class Hub:
    """`job` has the hub's target data in `data.*`, except where the user has set those."""

    job: Job
    folder: Path
    config: dict[str, Any]
    metadata: Metadata
    targets: Targets

    @classmethod
    def opened(cls, job: Job) -> Hub:
        """That of `hub=`. For a given `reference_date`, only the data that its round could use are read."""
        folder = Path(str(job.config.hub))
        metadata = Metadata.of(folder, str(job.config.team))
        _thresholds(job.config.change_thresholds)
        try:
            config = json.loads((folder / "hub-config" / "tasks.json").read_text("utf-8"))
            Round.of(config, "")
            wanted = {
                about["target_id"]: whole_of(about, task)
                for each in config["rounds"]
                for task in each["model_tasks"]
                for about in task["target_metadata"]
                if about["is_step_ahead"] and task["output_type"].keys() != {"pmf"}
            }
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise rj.InputError(f"Cannot use hub-config/tasks.json in {folder}: {error}") from None
        table, data, wholes = _target_data(job, folder, wanted)
        if (date := job.config.reference_date) is not None:
            data.setdefault("known_on" if "versions" in data else "end", Round.of(config, "", str(date)).cutoff())
        people, names = _places(path := folder / "auxiliary-data" / "locations.csv")
        if people:
            data.setdefault("population", str(path))
        merged: Any = OmegaConf.merge(job.config, {"data": data})
        job = dataclasses.replace(job, config=merged)
        return cls(job, folder, config, metadata, Targets(job, table, wholes, people, names))

    def round(self, counts: rj.Counts) -> tuple[Round, int, int]:
        """The round to write, and how many periods after the counts its horizons and its season reach."""
        if counts.origin is None:
            raise rj.InputError("A hub's target data need dates. Name their column in data.time.")
        days = float(np.median(np.diff(counts.edges))) * clock.SECONDS[str(counts.time_unit)] / clock.SECONDS["day"]
        ends = period_ends(counts.edges[1:], counts.time_unit, counts.origin).astype("U10")
        end = str(ends[-1])
        given = self.job.config.reference_date
        one = Round.of(self.config, end, given and str(given))
        for about, _ in one.targets():
            if about["is_step_ahead"] and (unit := about.get("time_unit")) and _DAYS.get(unit) != days:
                raise rj.InputError(f"The hub steps by the {unit}, and the data by {days:g} days. Set data.period.")
        if days % 1:
            raise rj.InputError(f"A hub's periods are whole days, and those of the data are {days:g}. Set data.period.")
        latest = max(day for stream in each_alone(counts) for day in ends[stream.reported.any(axis=1)].tolist())
        if latest > max(one.date, one.cutoff()) or one.date > days_after(latest, _LATEST * days):
            raise rj.InputError(
                f"The round of {one.date} is not within the {_LATEST} periods after the data, which end on {latest}. "
                "Update the data, or set reference_date."
            )
        one = self._with_horizons(one, end, int(days))
        self._note_deadline(one)
        if sum(name not in self.targets.wholes for name in counts.streams or ()) > 1:
            warn(f"All of {counts.streams} are taken for one epidemic. Choose those of one disease with data.where.")
        steps = _days(end, one.zero) // int(days) + max(one.horizons())
        return one, steps, int(np.ceil(_days(end, max([end, *one.season()])) / days))

    def _with_horizons(self, one: Round, end: str, days: int) -> Round:
        if self.job.config.horizon_zero is None:
            one = one.placed(end, days)
        else:
            offset = self.job.number("horizon_zero", whole=True, least=-_LATEST * days, most=_LATEST * days)
            one = one._replace(zero=days_after(one.date, offset))
            if _days(end, one.zero) % days:
                raise rj.InputError(f"horizon_zero={offset} gives {one.zero}, which ends no period as {end} does.")
        if one.zero != one.date:
            self.job.notes.append(
                f"In the round of {one.date}, horizon 0 ends on {one.zero} and horizon 1 on "
                f"{days_after(one.zero, days)}. Compare that with the hub's README; horizon_zero= changes it."
            )
        return one

    def _note_deadline(self, one: Round) -> None:
        if (window := one.window()) is None:
            return
        (first, last), today = window, _today(self.folder)
        if today > last:
            warn(f"The round of {one.date} closed on {last}, so the hub may refuse this file.")
        else:
            opens = f"opens on {first} and " * (today < first)
            self.job.notes.append(f"The round of {one.date} {opens}closes on {last}. The hub's README gives the hour.")

    def submission(self, one: Round, fit: Any, counts: rj.Counts, ahead: rj.Forecast) -> Submission:
        """The checked table. `fit` may be a sampler's draws, and `ahead` is its forecast with the job's key."""
        job, ends = self.job, period_ends(counts.edges[1:], counts.time_unit, counts.origin)
        past = int(np.sum(ends >= min([one.zero, *one.season()]))) + max(-min(one.horizons()), 1)
        late = counts if counts.reports is not None else counts._replace(reports=counts.values[:, None])
        now = rj.nowcast(job.key, fit, late, periods=past, paths=len(ahead.samples))
        streams = {name: self.targets.series(counts, name, now, ahead) for name in counts.streams or ()}
        found = submission(one, streams, self.targets.populations(counts), _thresholds(job.config.change_thresholds))
        if found.table["output_type_id"].isin(CHANGES).any():
            job.notes.append(
                f"The categories of change rest on change_thresholds={job.config.change_thresholds} per 100,000. "
                "tasks.json does not hold those, and the defaults are FluSight's for 2025-26: compare them with the "
                "hub's README."
            )
        if found.lacking:
            job.notes.append(f"These data give no forecast of {', '.join(map(repr, found.lacking))} for this round.")
        return found

    def write(self, found: Submission) -> list[str]:
        """The round's file, and a stub of the metadata unless the hub has the team's. It returns lines on each."""
        team = self.metadata.team
        path = self.job.folder / "model-output" / team / f"{found.round.date}-{team}.csv"
        path.parent.mkdir(parents=True, exist_ok=True)
        write_csv(path, found.table, missing="NA")
        lines = [f"Submission: {path}"]
        stub = self.job.folder / "model-metadata" / f"{team}.yml"
        places = (folder / "model-metadata" for folder in (self.folder, self.job.folder))
        described = any((place / f"{team}.{suffix}").exists() for place in places for suffix in ("yml", "yaml"))
        if not described and (text := self.metadata.stub()):
            stub.parent.mkdir(exist_ok=True)
            write_atomically(stub, text.encode())
            lines.append(f"Metadata to fill in, which the hub needs with a first submission: {stub}")
        return lines


def _target_data(
    job: Job, folder: Path, wanted: dict[str, float | None]
) -> tuple[pd.DataFrame, dict[str, Any], dict[str, float]]:
    """The table with a stream named in each row, the options that read it, and the streams' wholes."""
    given = job.options("data")
    files = (folder / "target-data" / f"time-series.{suffix}" for suffix in ("parquet", "csv"))
    if (path := given.get("path") or next(filter(Path.is_file, files), None)) is None:
        raise rj.InputError(f"{folder} has no target-data/time-series.parquet or .csv. Name a file in data.path.")
    table = tables.cells(str(path), given)
    data: dict[str, Any] = {key: name for key, names in _USUAL.items() for name in names[::-1] if name in table}
    if "time" not in given and (ends := [name for name in (*END_COLUMNS, "date") if name in table]):
        data["time"] = {"end": ends[0]}
    data |= given | {"path": str(path), "sheet": None, "encoding": None}
    streams = [data["stream"]] if isinstance(data.get("stream"), str) else data.get("stream", [])
    for key, name in [("by", data.get("by")), ("count", data.get("count")), *(("stream", name) for name in streams)]:
        if name not in list(table) and (key != "count" or len(streams) < 2):
            raise rj.InputError(f"data.{key} must name one of the columns of {path}: {first_few(list(table))}.")
    if not streams:
        name = next(iter(wanted)) if len(wanted) == 1 else str(job.config.target)
        table, data["stream"] = table.assign(target=name), "target"
    elif len(streams) > 1:
        table = table.melt(table.columns.difference(streams), streams, "target", "observation")
        data |= {"stream": "target", "count": "observation"}
    else:
        data["stream"] = streams[0]
    named, wholes = table[data["stream"]], {}
    if set() < (kept := wanted.keys() & set(named)) < set(named):
        data.setdefault("where", {data["stream"]: sorted(kept)})
    for name in named.unique():
        rows = (named == name, data["count"])
        table.loc[rows], wholes[name] = as_proportions(table.loc[rows], name, wanted.get(name))
    return table, data, {name: whole for name, whole in wholes.items() if whole}


def _places(path: Path) -> tuple[dict[str, float], dict[str, str]]:
    """The populations and the names that the hub gives, by location."""
    if not path.exists() or "location" not in (table := tables.cells(str(path), {})):
        return {}, {}
    table = table.set_index("location")
    people = pd.to_numeric(table.get("population", pd.Series()), errors="coerce")
    names = table.get("location_name", pd.Series())
    return people[people > 0].to_dict(), names[names != ""].to_dict()


def _today(folder: Path) -> str:
    """In the hub's time zone, or here if it names none that is known."""
    try:
        zone = zoneinfo.ZoneInfo(json.loads((folder / "hub-config" / "admin.json").read_text("utf-8"))["timezone"])
    except (OSError, ValueError, KeyError, TypeError):
        zone = None
    return str(datetime.datetime.now(zone).date())


def _days(first: str, last: str) -> int:
    return (datetime.date.fromisoformat(last) - datetime.date.fromisoformat(first)).days


def _thresholds(given: Any) -> list[list[float]]:
    try:
        found = np.array(OmegaConf.to_container(given), float)
    except (TypeError, ValueError):
        found = np.empty(0)
    if found.shape[1:] != (2,) or not np.all((found[:, 0] > 0) & (found[:, 0] < found[:, 1])):
        raise rj.InputError("change_thresholds must list two rising numbers for each horizon, as in [[0.3,1.7]].")
    return found.tolist()
