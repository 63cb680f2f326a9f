"""The points of a study: each one's settings, and which of them one compiled program can serve."""

from __future__ import annotations

import dataclasses
import inspect
import itertools
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from recjax.errors import InputError
from recjax.model import Model, parts_of, with_values
from recjax.studies.tables import CONDITION, INDEX, POINT

_MOST_POINTS = 100_000


@dataclasses.dataclass(frozen=True)
class Grid:
    """Every combination of the keys' values, the last key changing fastest. Without keys it has one point.

    Attributes:
        values, labels: For each key, its values, and how tables show them.
        settings: The function's arguments at each point.
        owners: For each key with numeric values, the argument that it changes.
        traceable: The arguments that are such numbers, or models.
    """

    values: dict[str, list[Any]]
    labels: dict[str, list[Any]]
    settings: list[dict[str, Any]]
    owners: dict[str, str]
    traceable: frozenset[str]

    @classmethod
    def of(cls, function: Callable[..., Any], settings: Mapping[str, Any], grid: Any) -> Grid:
        """From the arguments of `recjax.study`. If `grid` is None, nothing is traced."""
        if not isinstance(grid, Mapping | None):
            raise InputError(f'grid must pair names with their values, as in {{"alpha": [0, 1]}}; got {grid!r}.')
        axes = {str(key): _axis(str(key), given) for key, given in (grid or {}).items()}
        values = {key: list(axis.values()) for key, axis in axes.items()}
        if np.prod([len(axis) for axis in axes.values()], dtype=float) > _MOST_POINTS:
            raise InputError(f"The grid has over {_MOST_POINTS:,} points. Draw the settings inside the function.")
        named = inspect.signature(function).parameters
        given = dict(settings) | {key: values[key][0] for key in values if key in named}
        targets = {key: (key, None) if key in named else _target(key, given) for key in values}
        if len(set(targets.values())) < len(targets):
            raise InputError("Two keys of the grid change the same parameter. Keep one.")
        points = [
            _changed(settings, dict(zip(targets.values(), point, strict=True)))
            for point in itertools.product(*values.values())
        ]
        owners = {key: targets[key][0] for key in values if _are_numbers(values[key])}
        models = {name for name, value in points[0].items() if _holds_models(value)} if grid is not None else set()
        labels = {key: list(axis) for key, axis in axes.items()}
        return cls(values, labels, points, owners, frozenset({*owners.values(), *models}))

    def groups(self, traced: frozenset[str]) -> list[np.ndarray]:
        """The points that differ in the `traced` arguments alone."""
        sizes, found = [len(values) for values in self.values.values()], {}  # type: ignore[var-annotated]
        static = [self.owners.get(key) not in traced for key in self.values]
        for point, position in enumerate(np.ndindex(*sizes)):
            found.setdefault(tuple(itertools.compress(position, static)), []).append(point)
        return list(map(np.array, found.values()))

    def table(self, points: np.ndarray, traced: frozenset[str]) -> dict[str, Any]:
        """The numbers in the `traced` arguments, with a row for each point; or one row, where all are the same."""

        def column(*each: Any) -> np.ndarray:
            rows = np.stack(each)
            return rows[:1] if np.all(rows == rows[0]) else rows

        return jax.tree.map(column, *({name: _numbers(self.settings[at][name]) for name in traced} for at in points))

    def with_numbers(self, point: int, row: Mapping[str, Any]) -> dict[str, Any]:
        """That point's settings, with these numbers from a row of the `table`."""
        settings = dict(self.settings[point])
        for name, found in row.items():
            own = settings[name]
            settings[name] = jax.tree.map(with_values, own, found, is_leaf=_is_model) if _holds_models(own) else found
        return settings


def _axis(key: str, given: Any) -> dict[Any, Any]:
    """The values by their labels."""
    if key in (INDEX, POINT, CONDITION):
        raise InputError(f"A study's table has its own column {key!r}. Give that key of the grid another name.")
    if isinstance(given, Mapping) and given:
        return {str(label): value for label, value in given.items()}
    values = given.tolist() if hasattr(given, "tolist") else given
    if not isinstance(values, Sequence) or isinstance(values, str) or not values:
        raise InputError(f"The grid's {key} must list one or more values; got {given!r}.")
    values = [value.tolist() if hasattr(value, "tolist") else value for value in values]
    if not all(isinstance(value, numbers.Real | str | list | tuple | None) for value in values):
        raise InputError(f'Give each value of the grid\'s {key} a label, as in {{"{key}": {{"first": ..., ...}}}}.')
    plain = any(all(type(value) in kinds for value in values) for kinds in ((int, float), (bool,)))
    axis = {value if plain else str(value): value for value in values}
    if len(axis) < len(values):
        raise InputError(f"The grid's {key} repeats a value. List each once.")
    return axis


def _target(key: str, settings: Mapping[str, Any]) -> tuple[str, str | None]:
    """The argument that a key changes, and the parameter if that is a model."""
    owner, _, name = key.rpartition(".")
    model = settings.get(owner or "model")
    if _is_model(model) and (owner or name in model.params):  # type: ignore[union-attr]
        return owner or "model", name
    if _is_model(model) and any(hasattr(part, name) for part in parts_of(model).values()):  # type: ignore[arg-type]
        raise InputError(f'{name} is no parameter of the model. Give the grid a dict of models: {{"model": {{...}}}}.')
    return key, None


def _changed(settings: Mapping[str, Any], changes: Mapping[tuple[str, str | None], Any]) -> dict[str, Any]:
    found = dict(settings) | {owner: value for (owner, name), value in changes.items() if name is None}
    for (owner, name), value in changes.items():
        if name is not None:
            found[owner] = found[owner].with_params(**{name: value})
    return found


def _are_numbers(values: list[Any]) -> bool:
    """Whether they are numbers, or arrays of one shape."""
    try:
        return np.array(values).dtype.kind in "if"
    except (TypeError, ValueError):
        return False


def _is_model(value: Any) -> bool:
    return isinstance(value, Model)


def _holds_models(value: Any) -> bool:
    return bool(leaves := jax.tree.leaves(value, is_leaf=_is_model)) and all(map(_is_model, leaves))


def _numbers(value: Any) -> Any:
    if _holds_models(value):
        return jax.tree.map(lambda model: model.params, value, is_leaf=_is_model)
    return np.asarray(value, float)  # whole numbers of JAX would wrap round, and have no negative powers
