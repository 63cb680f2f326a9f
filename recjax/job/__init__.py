"""What an experiment is given: its config, turned into a model, data, a key and a folder."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
from omegaconf import DictConfig, OmegaConf
from tqdm import tqdm

import recjax as rj
from recjax.job.models import build_model

__all__ = ["Job"]


@dataclasses.dataclass(frozen=True)
class Job:
    """One run of one experiment.

    Attributes:
        config: The resolved config.
        folder: Hydra's run folder, for files beyond the report.
    """

    config: DictConfig
    folder: Path

    @property
    def seed(self) -> int:
        """The run's seed."""
        return self.config.seed

    @property
    def key(self) -> jax.Array:
        """The JAX key of that seed."""
        return jax.random.key(self.seed)

    def options(self, group: str) -> dict[str, Any]:
        """The keys under `group` that are not null, as plain values."""
        given: Any = OmegaConf.to_container(self.config[group], resolve=True, throw_on_missing=True)
        return {name: value for name, value in given.items() if value is not None}

    def data(self) -> rj.Events | rj.Counts:
        """The file that `data.*` describes."""
        options = self.options("data")
        if "path" not in options:
            raise rj.InputError(f"experiment={self.config.experiment} needs a file of cases. Add data.path=FILE.")
        return rj.read(Path(str(options.pop("path"))).expanduser(), **options)

    def model(self, data: rj.Events | rj.Counts | None = None) -> rj.Model:
        """The model that `model.*` describes. What the config leaves open, such as the region, comes from `data`."""
        return build_model(self.options("model"), data)

    def fit(self, data: rj.Events | rj.Counts, model: rj.Model | None = None, **options: Any) -> rj.Fit:
        """`recjax.fit` of the configured model with `fit.*`, unless `model` or `options` say otherwise."""
        return rj.fit(data, model or self.model(data), **self.options("fit") | options)

    def progress(self, label: str, total: int | None = None) -> tqdm:
        """A progress bar: `with job.progress("Fitting", 5) as bar: ... bar.update()`."""
        return tqdm(desc=label, total=total, leave=False, disable=None)
