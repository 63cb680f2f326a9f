"""Forecasts of admissions against the CDC's hubs, from the data as they stood and with the defaults of `recjax.fit`."""

import dataclasses
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import recjax as rj
from benchmarks import release
from benchmarks.surveillance import path, read
from benchmarks.timing import target
from recjax.fitting.counts import fit_counts
from recjax.fitting.objective import Options

SEASONS = ("influenza 2023-24", "influenza 2024-25", "COVID-19")
VARIANTS: dict[str, dict[str, Any]] = {
    "the defaults": {},
    "without alpha": {"fixed": {"alpha": 0.0}},
    "without the season": {"fixed": {"season": 0.0}},
    "without own drifts": {"fixed": {"drift": 0.0, "slow_drift": 0.0}},
    "without the common drifts": {"fixed": {"common_drift": 0.0, "common_slow_drift": 0.0}},
    "without coupling": {"fixed": {"spill": 0.0}},
}
_REFIT = 8  # weeks
_COLUMNS = {"date": "target_end_date", "value": "observation"}


class Season(NamedTuple):
    """Tables in the hubs' layout. `visits` has `as_of` where its versions were kept."""

    admissions: pd.DataFrame
    visits: pd.DataFrame
    observed: pd.DataFrame
    others: pd.DataFrame | None
    last_weeks: list[str]

    @classmethod
    def named(cls, name: str) -> "Season":
        """One of `SEASONS`, or "RSV"."""
        if name.startswith("influenza"):
            admissions = pd.read_parquet(path("flusight/vintages.parquet")).rename(columns=_COLUMNS)
            visits, observed = (_table(file) for file in ("hubs/flu-ed-visits.csv", "flusight/observed.csv"))
            others, year = pd.read_parquet(path("flusight/hub_forecasts.parquet")), int(name[-7:-3])
            dates = admissions["reference_date"][admissions["reference_date"].between(f"{year}-08", f"{year + 1}-07")]
        else:
            disease = name.lower().removesuffix("-19")
            table = pd.read_parquet(path(f"hubs/{disease}-time-series.parquet")).astype({"as_of": str})
            admissions, visits = (table[table["target"].str.endswith(end)] for end in ("hosp", "visits"))
            observed = _table("hubs/observed.csv").query(f"target == 'wk inc {disease} hosp'")
            others = pd.read_parquet(path("hubs/covid-forecasts.parquet")) if disease == "covid" else None
            dates = pd.date_range("2024-12-07", "2025-04-26", freq="7D") if others is None else others["reference_date"]
        weeks = (pd.to_datetime(pd.unique(dates)) - pd.Timedelta(days=7)).sort_values().astype(str)
        return cls(admissions, visits, observed, others, list(weeks))

    def halved(self) -> "Season":
        """In every second place."""
        places = sorted(set(self.observed["location"]) - {"US"})[::2]
        tables: dict[str, Any] = {name: getattr(self, name) for name in self._fields[:4]}
        return self._replace(**{name: table[table["location"].isin(places)] for name, table in tables.items()})

    def vintages(self, visits: bool) -> Iterator[rj.Counts]:
        """For each date, all versions up to the first that held its last week."""
        ends = self.admissions["target_end_date"].astype(str)
        for week in self.last_weeks:
            day = self.admissions["as_of"][ends == week].min()
            found = counts_of(self.admissions[(ends <= week) & (self.admissions["as_of"] <= day)], versions="as_of")
            yield (
                rj.Counts.from_streams({"admissions": found, "visits": self._visits(week, day)}, ["visits"])
                if visits
                else found
            )

    def _visits(self, week: str, day: str) -> rj.Counts:
        """Before their first version, that stands in for those of the day."""
        rows = self.visits[self.visits["target_end_date"].astype(str) <= week]
        if "as_of" in rows and day >= rows["as_of"].min():
            return read(rows[rows["as_of"] <= day], by="location", versions="as_of", stream="target")
        rows = rows[rows["as_of"] == rows["as_of"].min()] if "as_of" in rows else rows
        return read(rows[["target_end_date", "location", "observation"]], by="location", stream="observation")

    def backtest(self, vintages: list[rj.Counts], models: dict[str, rj.Model]) -> rj.Backtest:
        """Beside the hub's own forecasts."""
        return rj.backtest(jax.random.key(0), counts_of(self.observed), models, vintages=vintages, others=self.others)

    def scores(self, vintages: list[rj.Counts]) -> pd.DataFrame:
        """Of the default fit."""
        test = self.backtest(vintages, {"recjax": rj.recursive(1.0, 1.0, 1.0)})
        for warning in test.warnings:
            print(f"- Warning: {warning}")
        baseline = test.interval_scores(_baseline(test))
        both = np.nan_to_num(np.array([test.interval_scores("recjax"), baseline]) + 0 * baseline)
        halves = [np.divide(*both[:, first::2].sum(axis=(1, 2, 3))) for first in (0, 1)]
        print(f"- On the dates that guided the design: {halves[0]:.3f}; on every other date: {halves[1]:.3f}")
        return _scores(test)


def _baseline(test: rj.Backtest) -> str:
    """The hub's ensemble, or the last value where there was none."""
    return next((name for name in test.quantiles if "ensemble" in name), "last value")


def _scores(test: rj.Backtest) -> pd.DataFrame:
    return test.scores(baseline=_baseline(test))


def _table(file: str) -> pd.DataFrame:
    return pd.read_csv(path(file), dtype={"location": str}).rename(columns=_COLUMNS)


def counts_of(rows: pd.DataFrame, **options: str) -> rj.Counts:
    """Admissions by place."""
    rows = rows[["target_end_date", "location", "observation", *options.values()]]
    return read(rows, by="location", population=path("flusight/locations.csv"), **options)


def _against_the_hubs(visits: bool, most: float) -> None:
    ratios = []
    for name in SEASONS:
        season = Season.named(name)
        scores = season.scores(list(season.vintages(visits)))
        print(f"\n{name}\n```\n{scores.to_string(float_format='{:.3f}'.format)}\n```", flush=True)
        ratios.append(scores["relative_wis"]["recjax"])
        if visits:
            target("Ratio to the ensemble", ratios[-1], most=1)
            target("Coverage of 90% intervals", scores["coverage_90"]["recjax"], least=0.85, most=0.95)
    target("Geometric mean of the ratios to the ensembles", np.exp(np.log(ratios).mean()), most=most)


def both_streams() -> None:
    """Admissions in 52 places, forecast from their versions and from emergency visits"""
    _against_the_hubs(True, 0.86)


def admissions_alone() -> None:
    """The same without the visits"""
    _against_the_hubs(False, 1.05)


def rsv() -> None:
    """RSV in 2024-25 from both streams, for which the hub had no ensemble"""
    season = Season.named("RSV")
    print(f"```\n{season.scores(list(season.vintages(True))).to_string(float_format='{:.3f}'.format)}\n```")


def terms() -> None:
    """The ratio to the ensemble with one term changed: all dates, every second place, and a fit every eighth week"""
    warnings.simplefilter("ignore", rj.RecjaxWarning)
    seasons = [Season.named(name).halved() for name in SEASONS]
    vintages = [list(season.vintages(True)) for season in seasons]
    tests = [season.backtest(own, {}) for season, own in zip(seasons, vintages, strict=True)]
    for variant, options in VARIANTS.items():
        ratios = []
        for test, own in zip(tests, vintages, strict=True):
            found = []
            for index, counts in enumerate(own):
                if index % _REFIT == 0:
                    fit = fit_counts(counts, None, Options(**options), test=False)
                ahead = rj.forecast(jax.random.key(index), fit, counts, horizon=4, paths=1000)
                found.append(np.moveaxis(ahead.quantile(test.levels), 0, -1))
            ours = dataclasses.replace(test, quantiles=test.quantiles | {"recjax": np.array(found)})
            ratios.append(_scores(ours)["relative_wis"]["recjax"])
        print(f"- {variant}: {np.round(ratios, 3)}, geometric mean {np.exp(np.log(ratios).mean()):.3f}", flush=True)


_ROUND = """
import contextlib, json, os, resource, sys, time
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
import recjax.cli
sys.argv[1:] = json.load(sys.stdin)[not hasattr(recjax, "nowcast")]
with contextlib.redirect_stdout(sys.stderr):
    assert not recjax.cli.main()
print(json.dumps([time.process_time(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20]))
"""


def hub_round() -> None:
    """The COVID-19 hub's last round from a cold start, beside the command of release 0.2.0 for admissions alone"""
    table = pd.read_parquet(path("hubs/covid-time-series.parquet"))
    latest = table[(table["as_of"] == table["as_of"].max()) & table["target"].str.endswith("hosp")]
    files = {
        "hub-config/tasks.json": "hubs/covid-tasks.json",
        "target-data/time-series.parquet": "hubs/covid-time-series.parquet",
        "auxiliary-data/locations.csv": "flusight/locations.csv",
    }
    with tempfile.TemporaryDirectory() as hub:
        for name, source in files.items():
            Path(hub, name).parent.mkdir()
            shutil.copy(path(source), Path(hub, name))
        latest[["target_end_date", "location", "observation"]].to_csv(f"{hub}/alone.csv", index=False)
        alone = [f"data.path={hub}/alone.csv", "data.by=location", "data.count=observation"]
        alone += [f"data.population={path('flusight/locations.csv')}"]
        commands = [
            ["experiment=forecast", f"hydra.run.dir={hub}/run", *own]
            for own in ([f"hub={hub}", "team=ABC-recjax"], alone)
        ]
        found = release.both(_ROUND, commands)
    for name, (seconds, gigabytes) in found.items():
        print(f"- {name}: {seconds:.0f} s of processor time, {gigabytes:.2f} GB")
    target("Peak memory, GB", found["recjax"][1], most=2)
    if "release" in found:
        target("Processor time over the release's", found["recjax"][0] / found["release"][0], most=3)
