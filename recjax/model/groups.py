"""A model of groups as one ordinary model for each, which is how the engine runs it.

Arrays that differ by group have the groups on their first axis. Without a coupling there is no such axis, `group` is
None, and every function here adds no operation. So one piece of code serves both cases.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from recjax.core import Array
from recjax.model.interface import has_zones, is_link, scalars_of
from recjax.model.model import Model, with_values


def group_count(model: Model) -> int:
    """The number of groups; 0 without a coupling."""
    return 0 if model.coupling is None else model.coupling.size


def member(model: Model, group: Array) -> Model:
    """The model of one group, without the coupling. An array of groups gives parameters of its shape."""
    if model.coupling is None:
        return model
    params = model.params
    values = {name: jnp.asarray(params[name])[group] for name in scalars_of(model) if np.ndim(params[name])}
    space = with_values(model, values).space
    if space is not None and has_zones(model) and not np.ndim(group):
        space = space._replace(border=jnp.asarray(space.border)[group])
    return with_values(model, values)._replace(coupling=None, space=space)


def over_groups(model: Model, function: Callable[..., Any], *arrays: Any) -> Any:
    """`function(member, *arrays)` for each group."""
    if model.coupling is None:
        return function(model, *arrays)
    return jax.vmap(lambda group, *own: function(member(model, group), *own))(jnp.arange(group_count(model)), *arrays)


def of_own_group(values: Array, group: Array | None) -> Array:
    """For each event, the value of its own group. The events are on the last axes."""
    if group is None:
        return values
    chosen = jnp.arange(len(values)).reshape(-1, *[1] * (values.ndim - 1)) == group
    return jnp.sum(jnp.where(chosen, values, 0), axis=0)


def to_each_group(model: Model, offspring: Array, group: Array | None) -> Array:
    """The cases that events with this H cause in each group."""
    if model.coupling is None:
        return offspring
    return jnp.moveaxis(jnp.asarray(model.coupling.matrix()).at[group].get(mode="clip"), -1, 0) * offspring


def to_all_groups(model: Model, offspring: Array, group: Array | None) -> Array:
    """`to_each_group`, added up."""
    return offspring if model.coupling is None else offspring * jnp.sum(model.coupling.matrix(), axis=1)[group]


def groups_last(model: Model, values: Array) -> Array:
    """With the groups where users see them."""
    return values if model.coupling is None else jnp.moveaxis(values, 0, -1)


def mark_factors(model: Model, marks: Array, group: Array | None) -> Array:
    """The factor on H of events with these marks; 1 if marks play no part."""
    scaling = member(model, group).marks
    return 1.0 if scaling is None else scaling(marks)


def labelled(model: Model, entries: Sequence[str], groups: Sequence[str] | None) -> list[str]:
    """Entries such as `kappa[0,1]`, with the groups' names in place of their positions."""
    if groups is None or model.coupling is None:
        return list(entries)
    by_group, found = {*scalars_of(model), *(name for name in model.params if is_link(model, name))}, []
    for entry in entries:
        stem, _, index = entry.removesuffix("]").partition("[")
        names = " → ".join(groups[int(at)] for at in index.split(",")) if index and stem in by_group else None
        found.append(entry if names is None else f"{stem}({names})")
    return found
