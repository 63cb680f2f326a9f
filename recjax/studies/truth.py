"""What a simulation's true model says of a fitted one, and how to keep it from the search."""

import jax
import jax.numpy as jnp
import numpy as np

from recjax.core import Array
from recjax.model import Model, Part, belongs, entries, flatten, kernels, over_groups, productivities, unconstrain
from recjax.model.model import declarations_by_role, parts_of

_POWERS = (productivities.Constant, productivities.PowerLaw)


def without_truth(model: Model) -> Model:
    """The same form at the values that `recjax.fit` has by default: alpha = 1, and else 0 on the unconstrained scale.

    Arrays in a user's own part stay, since equal values could be a saddle. So too a mixture's rates are spread.
    """
    mapping, mixed = unconstrain(model), isinstance(model.kernel, kernels.Mixture)
    own = [part for part in parts_of(model).values() if not type(part).__module__.startswith("recjax.")]
    kept = ["[" in name and any(belongs(name, part) for part in own) for name in mapping.names]
    stems = np.array([name.partition("[")[0] for name in mapping.names])
    plain = (stems == "alpha") + mixed * (stems == "beta") * np.cumsum(stems == "beta")
    return mapping.to_model(jnp.where(np.array(kept), mapping.to_vector(), plain.astype(float)))


def true_values(model: Model, fitted: Model) -> dict[str, Array]:
    """The truth of each entry of `fitted` whose part has the true form. A kernel of another has a `mean_delay`."""
    true = dict(zip(entries(model), flatten(model), strict=True)) | dict(model.productivity.implied)
    roles = [role for role in parts_of(fitted) if _alike(getattr(model, role), getattr(fitted, role))]
    stems = {name for role in roles for name in declarations_by_role(fitted)[role]}
    found = {name: true[name] for name in entries(fitted) if name in true and name.partition("[")[0] in stems}
    finite = not any(isinstance(one.kernel, kernels.Omori) for one in (model, fitted))
    return found | ({"mean_delay": mean_delay(model)} if "kernel" not in roles and finite else {})


def contains_truth(model: Model, fitted: Model, free: tuple[str, ...]) -> Array:
    """Whether `fitted` has the true form, and holds each entry that is not `free` at its true value."""
    if not all(_alike(getattr(model, role), getattr(fitted, role)) for role in parts_of(model) | parts_of(fitted)):
        return False
    true, held = (dict(zip(entries(one), flatten(one), strict=True)) for one in (model, fitted))
    names = {*true, *held} - set(free)
    return jnp.all(jnp.array([true.get(name, 0.0) == held.get(name, 0.0) for name in names], bool))


def mean_delay(model: Model) -> Array:
    """As `Fit.mean_delay`."""
    return jnp.mean(over_groups(model, lambda one: one.kernel.mean()))


def _alike(true: Part | None, fitted: Part | None) -> bool:
    powers = type(true) in _POWERS and type(fitted) in _POWERS
    forms = [(jax.tree.structure(part), list(map(np.shape, jax.tree.leaves(part)))) for part in (true, fitted)]
    return powers or forms[0] == forms[1]
