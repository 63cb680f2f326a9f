"""From the flat keys under `model` to a `Model`."""

import dataclasses
import functools
import importlib.util
import sys
import warnings
from importlib import resources
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import yaml

import recjax as rj
from recjax.core import whole
from recjax.data import Sequences, regions
from recjax.data.clock import SECONDS
from recjax.fitting.events.defaults import default_coupling
from recjax.job import tables
from recjax.model import LISTS, REQUIRED, ROLES, Part

CONFIGS = Path(str(resources.files("recjax.configs")))


@dataclasses.dataclass
class Assembly:
    """Each part takes the keys that are named like its fields. Open ones are settled from the data, with a note."""

    keys: dict[str, Any]
    data: rj.Events | rj.Counts | None
    fitted: rj.Events | rj.Counts | None  # the part of the data that is not held out
    notes: list[str]
    grouped: bool = False

    def model(self) -> rj.Model:
        """The model. Every key must be used."""
        if absent := set(REQUIRED) - self.keys.keys():
            raise rj.InputError(f"The model needs a {min(absent)}. Choose one with {min(absent)}=NAME.")
        coupling = self._coupling()
        kinds = {role: _find(role, self.keys.pop(role)) for role in ROLES if role in self.keys}
        parts: dict[str, Any] = {} if coupling is None else {"coupling": coupling}
        self.grouped = coupling is not None
        if coupling is not None and "kappa" in {field.name for field in dataclasses.fields(kinds["productivity"])}:
            self.keys["kappa"] = 1.0
        if kinds.get("pattern") is rj.patterns.Smoothed and self.data is None:
            del kinds["pattern"]
            self.notes.append("A smoothed background comes from data, so this simulation has an even one.")
        for role in sorted(kinds, key="productivity".__eq__):  # last, as its knots may need a fit of the others
            if kinds[role] is rj.patterns.Districts:
                parts[role] = self._districts(parts.get("space"))
                continue
            self._settle(kinds[role], parts)
            parts[role] = self._part(role, kinds[role])
        if self.keys:
            raise rj.InputError(
                f"No part of the model has a field named {min(self.keys)}. Leave out model.{min(self.keys)}; "
                "for a class of your own, choose the group's custom option, as in kernel=custom."
            )
        return rj.Model(**parts)

    def _coupling(self) -> Part | None:
        """The coupling takes `kappa`. Groups that were read get a background each."""
        name, names = self.keys.pop("coupling", None), getattr(self.data, "groups", None)
        lengths = [len(value) for key in ("kappa", "mu", "population") if isinstance(value := self.keys.get(key), list)]
        size, kappa = len(names) if names else lengths[0] if lengths else 0, self.keys.get("kappa", 0.5)
        left_to_the_fit = isinstance(self.data, rj.Counts) and not isinstance(kappa, list)
        if name is None or (name == "auto" and (not size or left_to_the_fit)):
            return None
        if self.data is not None and not names:
            raise rj.InputError("The model has groups, but the data have none. Name their column with data.by.")
        if name == "auto":
            free = isinstance(kappa, list) and any(isinstance(row, list) for row in kappa)
            name = "couplings.Matrix" if free or self.data is None else type(default_coupling(self.data)).kind()
            self.keys |= {"spill": 0.1} if name == "couplings.Uniform" else {}
            self.notes.append(f"The {size} groups are coupled by {name}; coupling= changes that.")
        kind, self.keys["kappa"] = _find("coupling", name), kappa
        for key in self.keys.keys() & {"weights", "distances", "allowed"}:
            if isinstance(self.keys[key], str):
                self.keys[key] = tables.between_groups(self.keys[key], names, key)
                size = size or len(self.keys[key])
        if names and isinstance(self.keys.get("mu"), int | float) and isinstance(self.data, rj.Events):
            self.keys["mu"] = [self.keys["mu"]] * size
        if kind is rj.couplings.Matrix and size and isinstance(kappa, int | float):
            self.keys["kappa"] = kappa * (0.75 * np.eye(size) + 0.25 / size)
        if kind in (rj.couplings.Uniform, rj.couplings.Gravity) and "population" not in self.keys:
            known = getattr(self.data, "population", None)
            self.keys["population"] = np.ones(size or len(self.keys.get("distances", []))) if known is None else known
        coupling = self._part("coupling", kind)
        self.keys.pop("kappa", None)
        return coupling

    def _part(self, role: str, kind: type[Part]) -> Part:
        fields = {field.name: field for field in dataclasses.fields(kind)}
        for name, field in fields.items():
            if name not in self.keys and field.default is field.default_factory is dataclasses.MISSING:
                raise rj.InputError(f"The {role} {kind.__name__} needs {name}. Add ++model.{name}=VALUE.")
        given = {name: self.keys.pop(name) for name in fields if name in self.keys}
        try:
            part = kind(**given)
        except rj.InputError:
            raise
        except (TypeError, ValueError) as error:
            raise rj.InputError(f"The {role} {kind.__name__} cannot take {given}: {error}") from None
        if kind.__module__.startswith("recjax.") and not self.grouped and role != "coupling":
            for name in given.keys() - _LISTS - ({"beta"} if kind is rj.kernels.Mixture else set()):
                if isinstance(given[name], list | dict):
                    raise rj.InputError(f"model.{name} must be one number. For several runs, use -m model.{name}=1,2.")
        return part

    def _settle(self, kind: type[Part], parts: dict[str, Any]) -> None:
        if issubclass(kind, rj.spatial.Space):
            self._region()
        elif issubclass(kind, rj.backgrounds.Covariates):
            self._covariates()
        elif issubclass(kind, rj.backgrounds.Seasonal) and "period" not in self.keys:
            self._year()
        elif issubclass(kind, rj.kernels.Omori) and "cutoff" not in self.keys and self.data is not None:
            history = getattr(self.data, "history", None)
            span = float(np.max(self.data.end - (history or self.data).start))
            self._choose("cutoff", span, f"The Omori kernel is cut off at the span of the data, {span:,.6g}")
        elif issubclass(kind, rj.productivities.MarkScaling) and self.data is not None:
            smallest = float(self._column("marks", "marks=exponential", "data.marks").min())
            if "reference" not in self.keys:
                self._choose("reference", smallest, f"Productivities are those of the smallest mark, {smallest:g}")
        elif issubclass(kind, rj.kernels.Histogram) and type(self.keys.get("breaks")) is int:
            self._breaks(self.keys["breaks"], parts)
        elif issubclass(kind, rj.productivities.Piecewise):
            self._knots(parts)

    def _choose(self, key: str, value: Any, sentence: str) -> None:
        self.keys[key] = value
        self.notes.append(f"{sentence}; model.{key} changes that.")

    def _column(self, name: str, part: str, options: str) -> np.ndarray:
        if not isinstance(self.data, rj.Events) or getattr(self.data, name) is None:
            what = "these are counts" if isinstance(self.data, rj.Counts) else "these have none"
            raise rj.InputError(f"{part} needs single cases with {name}, but {what}. Set {options}, or leave it out.")
        return np.asarray(getattr(self.data, name))[: self.data.total]

    def _region(self) -> None:
        places = None if self.data is None else self._column("locations", "A model in space", "data.x and data.y")
        centre = getattr(self.data, "centre", None)
        if "zones" in self.keys:
            self.keys["region"] = tables.zones(str(self.keys.pop("zones")), getattr(self.data, "groups", None), centre)
        elif isinstance(self.keys.get("region"), str):
            self.keys["region"] = regions.projected(regions.region_of(self.keys["region"]), centre)
        elif (own := getattr(self.data, "region", None)) is not None:
            self.keys.setdefault("region", own)
        if "grid" in self.keys:
            if "region" in self.keys:
                raise rj.InputError("The cells of model.grid make up the region. Leave out model.region.")
            self.keys["region"], self.keys["background"] = tables.grid(str(self.keys.pop("grid")))
            cells = " by ".join(map(str, self.keys["background"].shape))
            self.notes.append(f"The region is the background grid of {cells} cells, {_box(self.keys['region'])}.")
        elif "region" not in self.keys and places is None:
            self._choose("region", [[0.0, 1.0], [0.0, 1.0]], "The region is the unit square")
        elif "region" not in self.keys and places is not None:
            box = np.column_stack([places.min(axis=0), places.max(axis=0)])
            if not np.diff(box).all():
                raise rj.InputError("All cases share a coordinate, so they span no region. Set model.region.")
            self._choose("region", box, f"The region is the bounding box of the cases, {_box(box)}")

    def _districts(self, space: rj.spatial.Space | None) -> Part:
        if space is None or space.dimensions != 2:
            raise rj.InputError("pattern=districts needs a model in the plane. Add space=gaussian, or another kernel.")
        names = [name for name in ("population", "density", "covariates") if f"district_{name}" in self.keys]
        given = {name: self.keys.pop(f"district_{name}") for name in names}
        centre = getattr(self.data, "centre", None)
        return rj.patterns.Districts.of(str(self.keys.pop("districts")), space.outline(), centre=centre, **given)

    def _covariates(self) -> None:
        if "covariates" in self.keys:
            path = str(self.keys.pop("covariates"))
            self.keys["edges"], self.keys["values"], names = tables.covariates(path, self.data)
            self.keys.setdefault("effects", np.zeros(len(names)))
            effects = ", ".join(f"{name!r} (effects[{index}])" for index, name in enumerate(names))
            self.notes.append(f"Took the background's covariates from {Path(path).name}: {effects}.")

    def _year(self) -> None:
        unit = "day" if self.data is None else self.data.time_unit
        if unit not in SECONDS:
            raise rj.InputError("The length of a year in these times is unknown. Set model.period or data.time_unit.")
        year = SECONDS["year"] / SECONDS[unit]
        self._choose("period", year, f"The seasons repeat each year, of {year:,.6g} {unit}s")

    def _breaks(self, bins: int, parts: dict[str, Any]) -> None:
        """Bins that are about equally likely under a fitted exponential kernel, up to its 99th percentile."""
        delay, imported, bins = 1.0, 1.0, whole(bins, "model.breaks", 2, 50)
        if self.fitted is not None:
            parts = parts | {
                "productivity": rj.productivities.PowerLaw(1.0, 0.5),
                "kernel": rj.kernels.Exponential(1.0),
            }
            with warnings.catch_warnings(action="ignore", category=rj.RecjaxWarning):
                first = rj.fit(self.fitted, rj.Model(**parts))
            delay, imported = first.mean_delay, first.background_share
        breaks = [float(f"{lag:.3g}") for lag in -delay * np.log1p(-np.linspace(0, 0.99, bins + 1))]
        if isinstance(self.fitted, Sequences) and imported < 0.02:  # each event may need a parent
            breaks[-1] = max(breaks[-1], float(f"{1.01 * np.max(self.fitted.layout.gaps):.3g}"))
        self._choose("breaks", breaks, f"The kernel's bins end at delays of {', '.join(f'{b:g}' for b in breaks[1:])}")

    def _knots(self, parts: dict[str, Any]) -> None:
        knots = self.keys.get("knots")
        if type(knots) is int and 2 <= knots <= 50:
            knots = np.geomspace(*self._usual_intensities(parts), knots).tolist()
            self._choose("knots", knots, f"The knots of H lie at intensities {', '.join(f'{k:.3g}' for k in knots)}")
        if not isinstance(knots, list) or not all(type(knot) in (int, float) and knot > 0 for knot in knots):
            raise rj.InputError(f"model.knots must be a whole number from 2 to 50, or intensities; got {knots!r}.")
        self.keys.setdefault("levels", np.geomspace(1.5, 0.5, len(knots)))

    def _usual_intensities(self, parts: dict[str, Any]) -> tuple[float, float]:
        """The range that holds 90% of the cases."""
        if self.fitted is None or not self.fitted.total:
            return 0.1, 10.0
        if isinstance(self.fitted, rj.Counts):
            cases = np.nan_to_num(self.fitted.values)
            low, high = np.quantile(
                cases.T / np.diff(self.fitted.edges), [0.05, 0.95], weights=cases.T, method="inverted_cdf"
            )
        else:
            with warnings.catch_warnings(action="ignore", category=rj.RecjaxWarning):
                first = rj.fit(self.fitted, rj.Model(productivity=rj.productivities.PowerLaw(1.0, 0.5), **parts))
            rates = np.asarray(rj.intensity(first.model, self.fitted))
            low, high = np.quantile(rates[rates > 0], [0.05, 0.95])
        return low, max(high, 2 * low)


_LISTS = LISTS | {"edges", "values", "knots", "region", "breaks"}


def _box(region: np.ndarray) -> str:
    return " by ".join(f"{low:,.6g} to {high:,.6g}" for low, high in region)


def define_parts(keys: dict[str, Any]) -> None:
    """Run the code of any custom parts among the keys, so that a saved fit can name them."""
    for role in ROLES.keys() & keys.keys():
        if keys[role] != "auto":
            _find(role, keys[role])


def _find(role: str, name: Any) -> type[Part]:
    """One of recjax's classes by its saved name, or the user's as FILE.py:Class or module:Class."""
    kind = load_object(str(name)) if ":" in str(name) else Part.registry.get(str(name))
    if not (isinstance(kind, type) and issubclass(kind, ROLES[role])):
        raise rj.InputError(
            f"model.{role}={name} is no subclass of recjax.{ROLES[role].kind()}. Choose a built-in part with "
            f"{role}=NAME, or your own with {role}=custom model.{role}=FILE.py:Class."
        )
    return kind


def load_object(name: str) -> Any:
    """What FILE.py:NAME or module:NAME names; or None."""
    source, _, attribute = name.rpartition(":")
    return getattr(_load(source), attribute, None) if source else None


def with_parts(keys: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """The keys of a model with other choices of some parts, and then with other fields."""
    for role in ROLES.keys() & changes.keys():
        choices = {path.stem: path for path in (CONFIGS / role).glob("*.yaml") if path.stem != "custom"}
        if ":" not in (choice := str(changes[role])) and choice not in choices:
            raise rj.InputError(f"fitted.{role} must be FILE.py:Class or one of {', '.join(sorted(choices))}.")
        new = yaml.safe_load(choices[choice].read_text("utf-8")) if choice in choices else {role: choice}
        old = {field.name for field in dataclasses.fields(_find(role, keys[role]))} if role in keys else set()
        shared = {name: keys[name] for name in ("mu", "kappa", "region") if name in keys and name in new}
        keys = {name: value for name, value in keys.items() if name not in old} | new | shared
    fields = {name: value for name, value in changes.items() if name not in ROLES}
    return {name: value for name, value in (keys | fields).items() if value is not None}


def _load(source: str) -> ModuleType:
    """As under `python FILE.py`, the modules beside it can be imported."""
    folder = str((Path(source).expanduser().parent if source.endswith(".py") else Path()).resolve())
    sys.path += [folder] * (folder not in sys.path)
    try:
        return (
            _run_file(Path(source).expanduser().resolve())
            if source.endswith(".py")
            else importlib.import_module(source)
        )
    except Exception as error:  # whatever the user's code raises
        raise rj.InputError(
            f"Cannot load {source}: {type(error).__name__}: {error}. Correct it or its path."
        ) from error


@functools.cache
def _run_file(path: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"user_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
