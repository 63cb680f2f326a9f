"""Reverse-mode derivatives of code that has only forward mode.

Loops of data-dependent length have no reverse mode. A function of a few numbers does not need one: its Jacobian, found
in forward mode, is a linear map that JAX can transpose. Each `custom_jvp` here takes every input as an argument, and
sees from the symbolic zeros which are being differentiated. So a leaf costs nothing until its derivative is asked for.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from recjax.core import Array, Perturbed, modes
from recjax.model.tracing import is_opaque

Function = Callable[[Any, Any], Any]
FEW = 16  # directions for which forward mode is preferred to an equally cheap function in reverse mode


def in_forward_mode(function: Function, parts: Any, data: Any, general: Function | None, most: float = FEW) -> Any:
    """`function(parts, data)`, differentiated to any order by its Jacobian in the perturbed leaves of `parts`.

    `general` is the same function in code that has a reverse mode. It takes over for more than `most` directions, for
    derivatives in `data`, and for opaque parts. Without it, all leaves go through the Jacobian.
    """
    if general is not None and is_opaque(parts):
        return general(parts, data)

    def rule(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
        perturbed = Perturbed.of(tangents)
        if general is not None and (Perturbed.of(tangents[1]).size or perturbed.size > most):
            return perturbed.jvp(general, primals, tangents)

        def with_jacobian(lower: Function) -> Function:
            def twice(vector: Array, given: Any) -> tuple[Any, Any]:
                return (lower(*perturbed.into(given, vector)),) * 2

            return lambda *given: jax.jacfwd(twice, has_aux=True)(perturbed.vector(given), given)

        jacobian, value = in_forward_mode(with_jacobian(function), *primals, general and with_jacobian(general), most)
        direction = perturbed.vector(tangents)
        return value, jax.tree.map(lambda leaf: jnp.sum(leaf * direction, axis=-1), jacobian)

    return modes.with_rule(function, rule)(parts, data)


def weighted(matrix: Function, parts: Any, data: Any, weights: Array) -> Array:
    """Σ_j matrix(parts, data)[..., j, :] weights[j, :].

    Forward mode in p directions would push p² tangents through every entry of the matrix for a Hessian. Here the
    entries are differentiated in the parts' own few leaves, and the directions meet them only after the sum.
    """

    def product(parts: Any, data: Any, weights: Array) -> Array:
        return jnp.sum(weights * matrix(parts, data), axis=-2)

    def rule(primals: tuple[Any, Any, Array], tangents: tuple[Any, Any, Any]) -> tuple[Array, Array]:
        perturbed = Perturbed.of(tangents[0])
        if Perturbed.of(tangents[1]).size or not 0 < perturbed.size <= FEW:
            return Perturbed.of(tangents).jvp(product, primals, tangents)

        def jacobian(parts: Any, data: Any) -> Array:
            """On the first axis, where it needs no transposing."""
            along = partial(jax.jvp, lambda x: matrix(perturbed.into(parts, x), data), [perturbed.vector(parts)])
            return jax.vmap(lambda direction: along([direction])[1])(modes.vary(jnp.eye(perturbed.size)))

        change = jnp.sum(jnp.moveaxis(weighted(jacobian, *primals), 0, -1) * perturbed.vector(tangents[0]), axis=-1)
        if Perturbed.of(tangents[2]).size:
            change += evaluate(*primals[:2], tangents[2])
        return evaluate(*primals), change

    evaluate = modes.with_rule(product, rule)
    return (product if is_opaque(parts) else evaluate)(parts, data, weights)
