"""Finds the parts that JAX must differentiate as they stand, outside the engine's own derivative rules."""

import re
from typing import Any

import jax
import jax.numpy as jnp

from recjax.core import Array, is_traced
from recjax.model import backgrounds, couplings, kernels, productivities, spatial
from recjax.model.groups import member
from recjax.model.model import Model
from recjax.model.part import Part
from recjax.model.patterns import Pattern


def is_opaque(tree: Any) -> bool:
    """Whether a user's part closes over a traced value, has no forward mode, or calls the host.

    A `custom_jvp` rule sees only its arguments, so it would miss the derivative in a value that a part closes over.
    `tree` is a model, or holds parts of one group.
    """
    if not _users_parts(tree):
        return False

    def use(tree: Any, x: Array) -> list[Any]:
        own = (member(tree, 0), tree.coupling) if isinstance(tree, Model) else tree
        return [_used(part, x) for part in _users_parts(own)]

    traced = jax.make_jaxpr(use)(tree, jnp.ones(()))
    return is_traced(traced.consts) or re.search(r"custom_vjp|callback", str(traced)) is not None


def _users_parts(tree: Any) -> list[Part]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Part))
    return [node for node in nodes if isinstance(node, Part) and not type(node).__module__.startswith("recjax.")]


def _used(part: Part, x: Array) -> Any:
    """The results of the methods that the likelihood calls."""
    if isinstance(part, kernels.Kernel):
        return part.density(x), None if type(part).cdf is kernels.Kernel.cdf else part.cdf(x)
    if isinstance(part, backgrounds.Background):
        return part.rate(x)
    if isinstance(part, productivities.Productivity | productivities.MarkScaling):
        return part(x)
    if isinstance(part, spatial.Space):
        places = jnp.full((1, part.dimensions), x)
        return part.density(places), part.mass(places), part.background_density(places)
    if isinstance(part, Pattern):
        return part.density(part.locate(jnp.full((1, 2), x)))
    return part.matrix() if isinstance(part, couplings.Coupling) else None
