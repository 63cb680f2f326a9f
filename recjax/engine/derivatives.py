"""Lets JAX differentiate a function whose derivatives come from forward sweeps.

Loops of data-dependent length have no reverse mode. A function of a few parameters does not need one: its Jacobian,
found in forward mode, is a linear map that JAX can transpose. `custom_jvp` keeps both modes open to callers.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from recjax.core import Array, modes

Function = Callable[[Array, Any], Array]
Derivatives = Callable[[int, Array, Any], Sequence[Array]]


def with_derivatives(reference: Function, derivatives: Derivatives | None = None, highest: int = 2) -> Function:
    """`reference(vector, data)`, evaluated and differentiated by `derivatives`, up to the `highest` order.

    `derivatives(order, vector, data)` returns the value and its derivatives in `vector` up to `order`, each on new
    last axes; by default forward mode on `reference`. Higher derivatives, and those in `data`, use `reference`.
    """

    def by_forward_mode(order: int, vector: Array, data: Any) -> tuple[Array, ...]:
        if order == 0:
            return (reference(vector, data),)

        def lower_order(point: Array) -> tuple[Array, tuple[Array, ...]]:
            found = by_forward_mode(order - 1, point, data)
            return found[-1], found

        highest, lower = jax.jacfwd(lower_order, has_aux=True)(vector)
        return (*lower, highest)

    def level(order: int) -> Callable[[Array, Any], tuple[Array, ...]]:
        @jax.custom_jvp
        @modes.varying
        def evaluate(vector: Array, data: Any) -> tuple[Array, ...]:
            return tuple((derivatives or by_forward_mode)(order, vector, data))

        @modes.varying
        def rule(primals: tuple[Array, Any], tangents: tuple[Array, Any]) -> tuple[Any, Any]:
            if order < highest and all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents[1])):
                found = level(order + 1)(*primals)
                return found[:-1], tuple(jnp.sum(term * tangents[0], axis=-1) for term in found[1:])
            filled = jax.tree.map(instantiated, tangents)
            lower = jax.value_and_grad(reference) if order == highest == 1 else partial(by_forward_mode, order)
            return jax.jvp(lower, primals, filled)

        evaluate.defjvp(rule, symbolic_zeros=True)
        return evaluate

    return lambda vector, data: level(0)(vector, data)[0]


def weighted(matrix: Function) -> Callable[[Array, Any, Array], Array]:
    """(vector, data, weights) -> Σ_j matrix(vector, data)[..., j, :] weights[j, :], for constant data.

    Forward mode in p directions would push p² tangents through every entry of the matrix for a Hessian. Here the
    entries are differentiated in the vector alone, and the directions meet them only after the sum.
    """

    @jax.custom_jvp
    @modes.varying
    def product(vector: Array, data: Any, weights: Array) -> Array:
        return jnp.sum(weights * matrix(vector, data), axis=-2)

    @modes.varying
    def rule(primals: tuple[Array, Any, Array], tangents: tuple[Any, Any, Any]) -> tuple[Array, Array]:
        if not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents[1])):
            return jax.jvp(product.fun, primals, jax.tree.map(instantiated, tangents))
        direct = jnp.sum(jnp.moveaxis(weighted(slopes)(*primals), 0, -1) * instantiated(tangents[0]), axis=-1)
        return product(*primals), direct + product(*primals[:2], instantiated(tangents[2]))

    def slopes(vector: Array, data: Any) -> Array:
        # On the first axis, where they need no transposing.
        steps = modes.vary(jnp.eye(len(vector)))
        return jax.vmap(lambda step: jax.jvp(lambda at: matrix(at, data), (vector,), (step,))[1])(steps)

    product.defjvp(rule, symbolic_zeros=True)
    return product


def instantiated(tangent: Any) -> Array:
    """An array, even for a tangent that JAX knows to be zero."""
    if not isinstance(tangent, SymbolicZero):
        return tangent
    return (jnp if jnp.issubdtype(tangent.dtype, jnp.floating) else np).zeros(tangent.shape, tangent.dtype)
