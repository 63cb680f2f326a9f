"""What the rest of recjax may ask of a model, beyond the public methods of its parts."""

import jax
import jax.numpy as jnp
import numpy as np

from recjax.core import Array
from recjax.model import couplings, kernels, productivities
from recjax.model.model import Model, declarations_by_role
from recjax.model.part import Declaration, Part
from recjax.model.variation import OF_STREAMS

# The parameters of built-in parts that are never one number.
LISTS = {"cos", "sin", "effects", "levels", "share", "season", "covariate_effects", "weekdays", "district_effects"}
LISTS |= {f"stream_{name}" for name in (*OF_STREAMS, "step")}


def declarations_of(model: Model) -> dict[str, Declaration]:
    """Every parameter's range, unit and meaning."""
    return {name: item for declared in declarations_by_role(model).values() for name, item in declared.items()}


def scalars_of(model: Model) -> list[str]:
    """The parameters that are one number, or with groups one for each. Those of a user's part may be any pytree."""
    found = []
    for role, declared in declarations_by_role(model).items():
        part = getattr(model, role)
        ours = type(part).__module__.startswith("recjax.") and not isinstance(part, kernels.Mixture)
        single = declared.keys() - LISTS if ours else {"mu", "kappa", "alpha"}
        found += [name for name in declared if name in single and role != "coupling"]
    return found


def held_entries(model: Model) -> list[str]:
    """The entries that a fit must hold: structural zeros, and a scale of H that the coupling already has."""
    held = ["levels[0]"] * (model.coupling is not None and isinstance(model.productivity, productivities.Piecewise))
    if isinstance(model.coupling, couplings.Matrix) and model.coupling.allowed is not None:
        held += [f"kappa[{source},{target}]" for source, target in np.argwhere(~np.array(model.coupling.allowed, bool))]
    return held


def is_link(model: Model, entry: str) -> bool:
    """Whether an entry scales the coupling, and so may well be 0."""
    declared = {} if model.coupling is None else model.coupling.declarations()
    return (found := declared.get(entry.partition("[")[0])) is not None and found.closed and found.lower == 0


def may_vanish(model: Model, entry: str) -> bool:
    """Whether an entry is a link, or the background of one group, which the others may supply in its place."""
    return is_link(model, entry) or (model.coupling is not None and entry.startswith("mu["))


def in_range(model: Model) -> Array:
    """The check of the parameters, for tracers."""
    params, declared = model.params, declarations_of(model)
    checks = [jnp.all(declared[name].holds(leaf)) for name in params for leaf in jax.tree.leaves(params[name])]
    return jnp.all(jnp.array(checks))


def area_of(model: Model) -> Array:
    """The size of the region; 1 in time alone."""
    return 1.0 if model.space is None else model.space.area


def growth_of(model: Model) -> Array | None:
    """The marks' gamma, if the spread in space grows with them."""
    return None if model.space is None else getattr(model.marks, "gamma", None)


def has_zones(model: Model) -> bool:
    """Whether each group has a region of its own."""
    return np.ndim(getattr(model.space, "border", 0)) == 4


def in_background(model: Model, entry: str) -> bool:
    """Whether an entry shapes the background, in time or in space."""
    return any(part is not None and belongs(entry, part) for part in (model.background, model.pattern))


def belongs(entry: str, part: Part) -> bool:
    """Whether an entry, such as `cos[0]`, is among the part's parameters."""
    return entry.partition("[")[0] in part.declarations()
