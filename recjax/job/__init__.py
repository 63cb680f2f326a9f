"""What an experiment is given: its config, turned into a model, data, a key and a folder."""

from __future__ import annotations

import contextlib
import dataclasses
import inspect
import math
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import hydra
import jax
import numpy as np
import yaml
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf
from tqdm import tqdm

import recjax as rj
from recjax.core import arguments
from recjax.data import clock
from recjax.errors import warn
from recjax.fitting.progress import on_terminal, ticking
from recjax.fitting.sampling import Draws
from recjax.job import tables
from recjax.job.advice import as_overrides, from_text
from recjax.job.models import Assembly, define_parts, with_parts
from recjax.reading.notes import WARNING

__all__ = ["Job"]

_NOT_FOR_READING = ("path", "jitter", "id", "infector")


@dataclasses.dataclass(frozen=True)
class Job:
    """One run of one experiment.

    Attributes:
        config: The resolved config.
        folder: Hydra's run folder, for files beyond the report.
        overrides: Those of the command line.
        notes: What was read and assumed so far. They are added to the report.
    """

    config: DictConfig
    folder: Path
    overrides: tuple[str, ...] = ()
    notes: list[str] = dataclasses.field(default_factory=list)

    @property
    def seed(self) -> int:
        """The run's seed."""
        return self.number("seed", whole=True, least=0, most=2**32 - 1)

    @property
    def key(self) -> jax.Array:
        """The JAX key of that seed."""
        return jax.random.key(self.seed)

    def changed(self, *overrides: str) -> Job:
        """The same run with further overrides, such as "kernel=gamma"."""
        run: Any = HydraConfig.get() if HydraConfig.initialized() else None
        name, earlier = ("config", []) if run is None else (run.job.config_name, list(run.overrides.hydra))
        earlier = [text for text in earlier if text.startswith("hydra.searchpath")]
        if run is not None and "kernel" not in run.runtime.choices:  # a saved config, which has no groups to choose
            saved = Path(
                next(one.path for one in run.runtime.config_sources if one.provider == "main"), "overrides.yaml"
            )
            name, earlier = "recjax", earlier + (yaml.safe_load(saved.read_text("utf-8")) if saved.exists() else [])
            if hydra.compose(name, [*earlier, *self.overrides]) != self.config:
                raise rj.InputError("This saved config does not say which parts were chosen. Repeat the first command.")
        overrides = (*self.overrides, *overrides)
        return dataclasses.replace(self, config=hydra.compose(name, [*earlier, *overrides]), overrides=overrides)

    def options(self, group: str) -> dict[str, Any]:
        """The keys under `group` that are not null, as plain values."""
        if not isinstance(self.config.get(group), DictConfig):
            raise rj.InputError(f"{group} is a group of options. Set them one by one, as {group}.NAME=VALUE.")
        given: Any = OmegaConf.to_container(self.config[group], resolve=True, throw_on_missing=True)
        return {name: value for name, value in given.items() if value is not None}

    def number(self, key: str, *, whole: bool = False, least: float | None = None, most: float = math.inf) -> Any:
        """The number at a dotted key, checked: from `least` to `most`, or else above 0."""
        value = OmegaConf.select(self.config, key)
        if whole:
            return arguments.whole(value, key, 1 if least is None else math.ceil(least), most)
        fine = type(value) in (int, float) and math.isfinite(value)
        if not (fine and (value > 0 if least is None else value >= least) and value <= most):
            limits = ("above 0" if least is None else f"from {least}") + (f" up to {most}" if most < math.inf else "")
            raise rj.InputError(f"{key} must be a number {limits}; got {value!r}.")
        return float(value)

    def data(self, saved: rj.Fit | None = None, table: Any = None) -> rj.Events | rj.Counts:
        """The file that `data.*` describes, or a `table` of it. A jitter keeps within the region of a `saved` fit."""
        path, keywords = self._path(), self._keywords("data", rj.read, _NOT_FOR_READING)
        with self._in_options("data"), warnings.catch_warnings(action="ignore", category=rj.RecjaxWarning):
            data = rj.read(path if table is None else table, **keywords)
        if self.config.data.jitter is not None:
            if not isinstance(data, rj.Events) or data.locations is None or np.ndim(data.count):
                raise rj.InputError(
                    "data.jitter needs one series with locations. Name their columns with data.x and data.y."
                )
            region = self.options("model").get("region")
            if saved is not None and saved.model.space is not None:
                data, region = saved.aligned(data), saved.model.space.region
                region = region if saved.model.space.border is None else saved.model.space.outline()
            data = data.jittered(self.number("data.jitter"), self.seed, region=region)
        for note in (self.as_options(note, "data") for note in data.notes):
            if note.startswith(WARNING):
                warn(note.removeprefix(WARNING))
            else:
                self.notes.append(note)
        return data

    def vintages(self) -> list[rj.Counts] | None:
        """The versions of the counts in the table `vintages`, each read as `data.*` says."""
        if self.config.vintages is None:
            return None
        with self._in_options("data"):
            reading = self._keywords("data", rj.read, _NOT_FOR_READING)
            return tables.versions(str(self.config.vintages), str(self.config.as_of), reading)

    def moment(self, key: str, data: rj.Events | rj.Counts) -> float:
        """The time or date at a key, on the clock of the data. With a calendar, a number of four digits is a year."""
        value = self.config[key]
        if type(value) in (int, float) and not (data.origin and type(value) is int and 1000 <= value <= 9999):
            return float(value)
        if data.origin is None:
            raise rj.InputError(f"These data have no dates, so {key} must be a number; got {value!r}.")
        try:
            return float(clock.from_dates(np.datetime64(str(value)), data.time_unit, data.origin))
        except ValueError:
            raise rj.InputError(f"{key} must be a time, or a date such as 2016-01-01; got {value!r}.") from None

    def as_options(self, message: str, group: str) -> str:
        """A message of the library, with its keywords as they are typed here: `period=` is not `data.period=`."""
        return as_overrides(message, group, list(self.config[group]))

    def infectors(self, data: rj.Events | rj.Counts) -> np.ndarray | None:
        """The index of each event's recorded infector, -1 if it is not among the events; None without the columns."""
        columns = self.config.data.id, self.config.data.infector
        if columns == (None, None):
            return None
        if None in columns:
            raise rj.InputError("Give data.id and data.infector together: the second refers to the first.")
        if not isinstance(data, rj.Events):
            raise rj.InputError("data.infector needs single cases, but counts were read. Add data.kind=events.")
        if np.ndim(data.count):
            raise rj.InputError("data.infector needs one series. Leave out data.series.")
        reading = self._keywords("data", rj.read, _NOT_FOR_READING)
        return tables.infectors(self._path(), reading, str(columns[0]), str(columns[1]), data)

    def model(self, data: rj.Events | rj.Counts | None = None, whole: rj.Events | None = None) -> rj.Model:
        """The model that `model.*` describes. What the config leaves open, such as knots, comes from `data`.

        If it is to score later events too, `whole` has them, and its region and its reach in time take them in.
        """
        return Assembly(self.options("model"), whole or data, data, self.notes).model()

    def fitted_model(self) -> rj.Model | None:
        """The model with the parts that `fitted.*` chooses; None if it chooses none."""
        if not (changes := self.options("fitted")):
            return None
        return Assembly(with_parts(self.options("model"), changes), None, None, []).model()

    def fit(self, data: rj.Events | rj.Counts, model: rj.Model | None = None, **options: Any) -> rj.Fit:
        """`recjax.fit` of the configured model with `fit.*`, unless `model` or `options` say otherwise."""
        keywords: dict[str, Any] = {"seed": self.seed} | self._keywords("fit", rj.fit) | options
        if not isinstance(keywords.get("fixed") or {}, dict):
            raise rj.InputError(f"fit.fixed must pair names with values, as in {{alpha:1}}; got {keywords['fixed']!r}.")
        if isinstance(path := keywords.get("covariates"), str) and isinstance(data, rj.Counts):
            keywords["covariates"], names = tables.on_periods(path, data)
            effects = ", ".join(f"{name!r} (covariate_effects[{index}])" for index, name in enumerate(names))
            self.notes.append(f"Took the covariates of transmission from {Path(path).name}: {effects}.")
        with self.progress("Fitting"), self._in_options("fit"):
            return rj.fit(data, model or self.model(data), **keywords)

    def sample(self, fit: rj.Fit) -> Draws | None:
        """`recjax.sample` with `sample.*`, if the config chooses a sampler."""
        if not (keywords := self._keywords("sample", rj.sample)):
            return None
        with self.progress("Sampling"), self._in_options("sample"):
            return rj.sample(jax.random.fold_in(self.key, 1), fit, **keywords)

    def saved_fit(self, path: str) -> rj.Fit:
        """The fit in a fit.json. A custom part in it must be chosen again, since a saved fit holds no code."""
        define_parts(self.options("model"))
        try:
            return rj.Fit.load(path)
        except rj.InputError as error:
            raise rj.InputError(
                f"{error} Give the fit.json of an earlier run, and any custom options of it."
            ) from error

    def progress(self, label: str, total: int | None = None) -> contextlib.AbstractContextManager[tqdm]:
        """A bar, whose clock runs during compiled work too: `with job.progress("Fits", 5) as bar: bar.update()`.

        Without a total it is a clock alone. In a log file it appears only for long work, and is seldom redrawn.
        """
        return ticking(label, total, delay=0.5 if on_terminal() else 15.0)

    @contextlib.contextmanager
    def _in_options(self, group: str) -> Iterator[None]:
        try:
            yield
        except rj.InputError as error:
            raise rj.InputError(self.as_options(str(error), group)) from error

    def _path(self) -> str:
        if self.config.data.path is None:
            raise rj.InputError(f"experiment={self.config.experiment} needs a file of cases. Add data.path=FILE.")
        return str(self.config.data.path)

    def _keywords(self, group: str, function: Callable[..., Any], others: tuple[str, ...] = ()) -> dict[str, Any]:
        given = {name: from_text(value) for name, value in self.options(group).items() if name not in others}
        known = {
            name for name, item in inspect.signature(function).parameters.items() if item.kind is item.KEYWORD_ONLY
        }
        if unknown := given.keys() - known:
            raise rj.InputError(f"{group}.{min(unknown)} is not an option. `recjax --cfg job` lists them.")
        return given
