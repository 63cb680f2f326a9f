"""From a replicate's pytree to named arrays, and from those to the flat columns of a table and back."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from recjax.core import Array
from recjax.errors import InputError

INDEX, POINT, CONDITION = "replicate", "point", "condition"

Values = dict[str, np.ndarray]
Layout = dict[str, dict[str, Any]]  # each value's "shape" and "dtype" in one replicate


def named(result: Any) -> dict[str, Array]:
    """A pytree's leaves by their dotted paths. A bare array is named "value"."""
    leaves = jax.tree.leaves_with_path(result)
    found = {jax.tree_util.keystr(path, simple=True, separator=".") or "value": leaf for path, leaf in leaves}
    if not found:
        raise InputError("The function returned nothing. Return a dict of numbers or arrays.")
    if (
        len(found) < len(leaves)
        or found.keys() & {INDEX, CONDITION}
        or any(name.endswith("]") and name.rpartition("[")[0] in found for name in found)
    ):
        raise InputError(f"The function's names must differ from each other and from {INDEX!r} and {CONDITION!r}.")
    for name, leaf in found.items():
        dtype = np.dtype(type(leaf)) if isinstance(leaf, int | float) else getattr(leaf, "dtype", np.dtype(object))
        codes = has_role(name, "outcome") or has_role(name, "status")
        if codes and not jnp.issubdtype(dtype, jnp.integer):
            raise InputError(f"{name} must hold whole-number codes, from events.outcome or solution.status.")
        if not any(jnp.issubdtype(dtype, kind) for kind in (jnp.bool_, jnp.integer, jnp.float32, jnp.float64)):
            raise InputError(f"The function must return real numbers or arrays of them, and {name} is not.")
    return {name: jnp.asarray(leaf) for name, leaf in found.items()}


def has_role(name: str, role: str) -> bool:
    """Whether a value is named `role`, at any depth."""
    return name.rpartition(".")[2] == role


def grid_columns(labels: Mapping[str, list[Any]], point: np.ndarray) -> Values:
    """Each key's label at these points."""
    positions = np.unravel_index(point, [len(axis) for axis in labels.values()]) if labels else ()
    return {key: np.array(labels[key])[at] for key, at in zip(labels, positions, strict=True)}


def blank(layout: Layout, rows: int) -> Values:
    """Room for so many replicates."""
    return {name: np.zeros((rows, *form["shape"]), form["dtype"]) for name, form in layout.items()}


def to_columns(values: Values) -> Values:
    """One column for each entry of each array. The columns are views."""
    return {
        name + (f"[{','.join(map(str, entry))}]" if entry else ""): value[(slice(None), *entry)]
        for name, value in values.items()
        for entry in np.ndindex(value.shape[1:])
    }


def from_columns(columns: Mapping[str, Any], layout: Layout, rows: int) -> Values:
    """The inverse of `to_columns`."""
    values = blank(layout, rows)
    for name, column in to_columns(values).items():
        column[:] = columns[name]
    return values
