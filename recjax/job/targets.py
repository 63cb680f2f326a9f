"""A hub's streams in the hub's own units and places: on their way to the reader, and back from the model."""

from __future__ import annotations

import dataclasses
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import recjax as rj
from recjax.data.streams import PER
from recjax.errors import first_few
from recjax.forecasting.submission import Series
from recjax.job import Job

_RECENT = 8  # periods; a place without a report of a stream in so many is not forecast in it


def whole_of(about: Mapping[str, Any], task: Mapping[str, Any]) -> float | None:
    """What stands for everyone in a target's units, such as 100 for a percentage; None unless they say."""
    units = str(about.get("target_units") or "").lower()
    if rate := re.search(r"per (10[0, ]*)(k\b)?", units):
        return float(re.sub(r"\D", "", rate[1])) * (1000 if rate[2] else 1)
    if re.search(r"per ?cent|pct|%", units):
        fractions = any(
            rules["value"].get("maximum") == 1
            for kind, rules in task["output_type"].items()
            if kind not in ("pmf", "cdf")
        )
        return 1.0 if fractions else 100.0
    return None


def as_proportions(cells: pd.Series, name: str, whole: float | None) -> tuple[pd.Series, float | None]:
    """A stream's cells as the reader takes them, and its whole: 1 for proportions, and None for counts."""
    texts = pd.Series(cells.unique())
    values = pd.to_numeric(texts.str.rstrip("% "), errors="coerce")
    if whole is None:
        return cells, 1.0 if (values % 1 > 0).any() and values.max() <= 1 else None
    if (wrong := (values > whole) | texts.str.contains(r"\d,\d")).any():
        raise rj.InputError(
            f"The hub gives {name!r} out of {whole:,.0f}, but its data hold {texts[wrong].iloc[0]!r}. "
            "Give plain numbers in the hub's units."
        )
    scaled = texts.mask(values > 0, (values / whole).map("{:.9f}".format))
    return cells.map(scaled.set_axis(texts)), whole


@dataclasses.dataclass(frozen=True)
class Targets:
    """`table` is what `job` reads. `wholes` has the streams that are no counts. `people` and `names` are by place."""

    job: Job
    table: pd.DataFrame
    wholes: dict[str, float]
    people: dict[str, float]
    names: dict[str, str]

    def read(self, saved: rj.Fit | None) -> rj.Events | rj.Counts:
        """All streams."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "No stream holds counts")  # they come back in the hub's units
            return self.job.data(saved, self.table)

    def populations(self, counts: rj.Counts) -> dict[str, float]:
        """By place. The nation's is the hub's own figure, or else the sum."""
        if counts.population is None:
            return self.people
        own = dict(zip(counts.groups or (), map(float, counts.population), strict=True))
        return {str(counts.total_name): sum(own.values())} | self.people | own

    def series(self, counts: rj.Counts, name: str, now: rj.Forecast, ahead: rj.Forecast) -> Series:
        """One stream's reports and paths, with the nation as a place among the others."""
        alone, whole = counts.stream(name), self.wholes.get(name)
        past = alone.values
        paths = np.hstack([part.stream(name).samples for part in (now, ahead)])
        if whole is not None:
            further = dict(zip((counts.streams or ())[1:], counts.further or (), strict=True))
            as_share = name in further and further[name].proportion
            past = past * whole / PER
            paths = paths * (whole if as_share else whole / PER)
        groups, watched = np.array(counts.groups), alone.reported[-_RECENT:].any(axis=0)
        if not watched.all():
            silent = [self.names.get(group, group) for group in groups[~watched].tolist()]
            self.job.notes.append(
                f"The submission leaves out {name!r} for {first_few(silent)}, with no report in {_RECENT} periods."
            )
        places: list[str] = groups[watched].tolist()
        columns = [(past[:, watched], paths[..., watched])]
        if (nation := counts.total_name) and watched.any():
            places.append(nation)
            if whole is None:
                columns.append((np.where(alone.reported.any(axis=1), np.nansum(past, axis=1), np.nan), paths.sum(-1)))
            else:
                weights = np.array([self.populations(counts).get(place, 1.0) for place in places[:-1]])
                own = self._national_row(counts, name) * whole / PER
                columns.append(on_own_scale(own, *columns[0], weights, len(now.edges) - 1))
        reports, samples = zip(*columns, strict=True)
        labels: dict[str, Any] = {"time_unit": counts.time_unit, "origin": counts.origin, "groups": tuple(places)}
        edges = np.append(now.edges, ahead.edges[1:])
        return Series(
            rj.Counts(counts.edges, np.column_stack(reports), **labels),
            rj.Forecast(edges, np.minimum(np.dstack(samples), whole or np.inf), warnings=(), **labels),
            whole,
        )

    def _national_row(self, counts: rj.Counts, name: str) -> np.ndarray:
        """The nation's own reports of a proportion, per million, which `counts` leave out as a total."""
        options = self.job.options("data")
        mine = {options["by"]: counts.total_name, options["stream"]: name}
        rows = self.table[(self.table[list(mine)] == pd.Series(mine)).all(axis=1)]
        config = self.job.config.copy()
        config.data.where = options.get("where", {}) | mine
        try:
            with warnings.catch_warnings(action="ignore", category=rj.RecjaxWarning):
                row: Any = dataclasses.replace(self.job, config=config, notes=[]).data(None, rows)
        except rj.InputError:
            nation = self.names.get(str(counts.total_name), counts.total_name)
            self.job.notes.append(f"The data have no usable row of {name!r} for {nation}, so it is the places' mean.")
            return np.full(len(counts.values), np.nan)
        return pd.Series(row.values.ravel(), row.dates()[1:]).reindex(counts.dates()[1:]).to_numpy()


def on_own_scale(
    own: np.ndarray, past: np.ndarray, paths: np.ndarray, weights: np.ndarray, known: int
) -> tuple[np.ndarray, np.ndarray]:
    """The nation's reports and paths: the places' weighted mean, times the ratio of its `own` row to that mean.

    The first `known` periods of `paths` are the last of `past`, and keep their own ratio where they have one.
    The others take the latest, since the ratio drifts: a mean over more periods foresees it less well.
    """
    mean = np.ma.filled(np.ma.average(np.ma.masked_invalid(past), axis=1, weights=weights), np.nan)
    both = np.flatnonzero((own > 0) & (mean > 0))
    if not both.size:
        return mean, np.average(paths, axis=-1, weights=weights)
    ratios = np.full(len(past) + paths.shape[1] - known, own[both[-1]] / mean[both[-1]])
    ratios[both] = own[both] / mean[both]
    return own, np.average(paths, axis=-1, weights=weights) * ratios[len(past) - known :]
