"""The map between a model and a vector of real numbers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from recjax.core import Array, Pytree, modes, static
from recjax.errors import InputError
from recjax.model.interface import declarations_of, held_entries, scalars_of
from recjax.model.model import Model, with_values
from recjax.model.part import Declaration

_USUAL_ORDER = ("mu", "kappa", "beta", "alpha")


class Unconstrained(Pytree):
    """Maps a model's free parameters to and from a real vector, for any optimiser or sampler.

    Positive parameters go through log and bounded ones through logit. Arrays give one entry for each element,
    named like `cos[0]`, or in a module `net[layers][0][bias][3]`. Build one with `recjax.unconstrain`.

    Attributes:
        names: The vector's entries, in order.
        template: The model, which supplies the fixed parameters.
    """

    template: Model
    names: tuple[str, ...] = static()

    @modes.standard
    def to_vector(self, model: Model | None = None) -> Array:
        """The vector of `model`, by default the template."""
        values = flatten(self.template if model is None else model)[positions_of(self)]
        return to_real(values, *limits_of(self))

    @modes.standard
    def to_model(self, vector: Array) -> Model:
        """The model at `vector`."""
        if jnp.shape(vector) != (len(self.names),):
            raise InputError(f"The vector must hold {', '.join(self.names)}; got shape {jnp.shape(vector)}.")
        values = flatten(self.template).at[positions_of(self)].set(from_real(vector, *limits_of(self)))
        return unflatten(self.template, values)

    @modes.standard
    def log_jacobian(self, vector: Array) -> Array:
        """`log |det ∂parameters / ∂vector|`. Add it to a log density that is written in the parameters."""
        lower, upper = limits_of(self)
        width = np.where(np.isfinite(upper - lower), upper - lower, 1.0)
        bounded = np.log(width) + jax.nn.log_sigmoid(vector) + jax.nn.log_sigmoid(-vector)
        sides = np.isfinite(lower).astype(int) - np.isfinite(upper)
        return jnp.sum(jnp.where(np.isfinite(upper - lower), bounded, sides * vector))


def positions_of(mapping: Unconstrained) -> np.ndarray:
    """Where the vector's entries lie in `flatten`."""
    order = {name: position for position, name in enumerate(entries(mapping.template))}
    return np.array([order[name] for name in mapping.names], int)


def limits_of(mapping: Unconstrained) -> np.ndarray:
    """The entries' lower and upper limits, as two rows."""
    declared = entries(mapping.template)
    return np.array([declared[name][:2] for name in mapping.names], float).reshape(-1, 2).T


def unconstrain(model: Model, fixed: Mapping[str, Any] | None = None) -> Unconstrained:
    """The map between `model` and an unconstrained vector. `fixed` holds parameters at the values it gives.

    >>> import recjax as rj
    >>> mapping = rj.unconstrain(rj.recursive(1.0, 2.0, 1.0, 0.5), fixed={"alpha": 1.0})
    >>> mapping.names
    ('mu', 'kappa', 'beta')
    >>> float(mapping.to_model(mapping.to_vector()).params["alpha"])
    1.0
    """
    if not isinstance(fixed, Mapping | None):
        raise InputError(f'fixed must pair names with values, as in {{"alpha": 1.0}}; got {fixed!r}.')
    held = set(held_entries(model))
    declared = entries(model)
    for name, value in (fixed or {}).items():
        whole, _, _ = name.partition("[")
        if name in model.params:
            each = name in ("season", "weekdays") or (model.coupling is not None and name in scalars_of(model))
            if each and np.ndim(value) == 0:  # for every term, or every group
                value = value + np.zeros(np.shape(model.params[name]))
            if jax.tree.map(np.shape, model.with_params(**{name: value}).params) != jax.tree.map(
                np.shape, model.params
            ):
                raise InputError(
                    f"The fixed value of {name} must have its shape in the model, {np.shape(model.params[name])}."
                )
            model = model.with_params(**{name: value})
            held |= {entry for entry in declared if entry.partition("[")[0] == name}
        elif name in declared:
            leaves, structure = jax.tree.flatten(model.params[whole])
            chosen = iter([entry == name for entry in declared if entry.partition("[")[0] == whole])
            masks = [np.fromiter(chosen, bool, np.size(leaf)).reshape(np.shape(leaf)) for leaf in leaves]
            leaves = [mask * value + ~mask * leaf for mask, leaf in zip(masks, leaves, strict=True)]
            model = model.with_params(**{whole: jax.tree.unflatten(structure, leaves)})
            held.add(name)
        elif name not in model.productivity.implied:
            raise InputError(f"Cannot fix {name}: the model's parameters are {', '.join(declared)}.")
        elif model.productivity.implied[name] != value:
            raise InputError(f"This model holds {name} at {model.productivity.implied[name]:g}. Use recjax.recursive.")
    return Unconstrained(model, tuple(name for name in declared if name not in held))


def entries(model: Model) -> dict[str, Declaration]:
    """Every single number among the parameters, by name, in the order of `flatten`."""
    declared, found = declarations_of(model), {}
    for name, value in _ordered(model).items():
        if getattr(value, "shape", None) == () or isinstance(value, float):  # by far the commonest
            found[name] = declared[name]
            continue
        for path, leaf in jax.tree.leaves_with_path(value):
            stem = name + "".join(f"[{jax.tree_util.keystr((key,), simple=True)}]" for key in path)
            for index in np.ndindex(np.shape(leaf)):
                found[stem + (f"[{','.join(map(str, index))}]" if index else "")] = declared[name]
    return found


def flatten(model: Model) -> Array:
    """All parameters as one vector."""
    return ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), list(_ordered(model).values())))[0]


def values_of(model: Model) -> np.ndarray:
    """`flatten` on the host, in float64."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(list(_ordered(model).values()))], dtype=float)


def values_at(mapping: Unconstrained, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """On the host: all the parameters at each of the vectors, and the free ones' derivatives in their own entries."""
    vectors, (lower, upper), values = np.asarray(vectors, float), limits_of(mapping), values_of(mapping.template)
    values, sides = np.tile(values, (*vectors.shape[:-1], 1)), np.isfinite(lower).astype(int) - np.isfinite(upper)
    with np.errstate(all="ignore"):
        values[..., positions_of(mapping)] = from_real(vectors, lower, upper)
        bounded = (upper - lower) / (2 + 2 * np.cosh(vectors))
        return values, np.where(np.isfinite(upper - lower), bounded, np.exp(sides * vectors))


def unflatten(model: Model, values: Array) -> Model:
    """The inverse of `flatten`, with everything else from `model`. A NumPy vector gives NumPy parameters."""
    leaves, structure = jax.tree.flatten(list(_ordered(model).values()))
    ends = np.cumsum([np.size(leaf) for leaf in leaves])
    pieces = [values[end - np.size(leaf) : end].reshape(np.shape(leaf)) for leaf, end in zip(leaves, ends, strict=True)]
    return with_values(model, dict(zip(_ordered(model), jax.tree.unflatten(structure, pieces), strict=True)))


def to_real(values: Array, lower: np.ndarray, upper: np.ndarray) -> Array:
    """Parameters as real numbers. NumPy values stay NumPy, and so keep their precision."""
    xp = jnp if isinstance(values, jax.Array) else np
    above = xp.log(xp.where(np.isfinite(lower), values - np.nan_to_num(lower, neginf=0), 1.0))
    below = xp.log(xp.where(np.isfinite(upper), np.nan_to_num(upper, posinf=0) - values, 1.0))
    return xp.where(np.isinf(lower) & np.isinf(upper), values, above - below)


def from_real(vector: Array, lower: np.ndarray, upper: np.ndarray) -> Array:
    """The inverse of `to_real`."""
    xp = jnp if isinstance(vector, jax.Array) else np
    sides = np.isfinite(lower).astype(int) - np.isfinite(upper)
    low, high = np.nan_to_num(lower, neginf=0), np.nan_to_num(upper, posinf=0)
    values = xp.where(sides == 0, vector, low + high + sides * xp.exp(xp.where(sides == 0, 0.0, sides * vector)))
    bounded = np.isfinite(upper - lower)
    if not bounded.any():
        return values
    return xp.where(bounded, low + (high - low) * xp.exp(-xp.logaddexp(0.0, -vector)), values)


def _ordered(model: Model) -> dict[str, Any]:
    params = model.params
    return {name: params[name] for name in (*_USUAL_ORDER, *params) if name in params}
