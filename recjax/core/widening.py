"""Code that needs float64, for callers who run JAX in float32.

`jax.enable_x64` alone does not do under a trace, since JAX differentiates, batches and lowers the traced code later,
when the setting is off again. So that code is held in one primitive, each of whose rules switches the setting on.
Only float32 passes in and out of it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from recjax.core import modes
from recjax.core.hoisting import hoisted
from recjax.core.pytree import Array


def widened(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of pytrees in float64 whatever JAX is set to, with results and derivatives in JAX's precision.

    Any last arguments that are truth values or strings are static.
    """

    @functools.wraps(function)
    def wrapped(*arguments: Any) -> Any:
        if jax.enable_x64.value:
            return function(*arguments)
        static = tuple(each for each in arguments if isinstance(each, bool | str))
        leaves, structure = jax.tree.flatten(arguments[: len(arguments) - len(static)])
        return _in_float32(function, structure, static, [_terms(leaf) for leaf in leaves])

    return wrapped


def _terms(leaf: Array) -> list[Array]:
    """A float64 on the host as a sum of two float32, which keeps 48 of its 53 bits."""
    if isinstance(leaf, jax.core.Tracer) or not _is_float(leaf):
        return [leaf]
    whole = np.asarray(leaf, np.float64)
    with np.errstate(all="ignore"):
        high = whole.astype(np.float32)
        return [high, np.where(np.isfinite(high), whole - high, 0.0).astype(np.float32)]


def _is_float(leaf: Array) -> bool:
    return isinstance(leaf, float) or (hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
@modes.boundary
def _in_float32(function: Callable[..., Any], structure: Any, static: tuple[Any, ...], terms: list[list[Array]]) -> Any:
    def wide() -> Any:
        leaves = [sum(term.astype(jnp.float64) for term in each) if _is_float(each[0]) else each[0] for each in terms]
        found = function(*jax.tree.unflatten(structure, leaves), *static)
        return jax.tree.map(lambda leaf: leaf.astype(jnp.float32), found)

    return _with_x64(wide)


def _with_x64(function: Callable[[], Any]) -> Any:
    """`function()` as one operation, whose operands are the tracers that it closes over."""
    with jax.enable_x64(True):
        (jaxpr,), operands, results = hoisted([modes.standard(function)])
    return jax.tree.unflatten(results, _CALL.bind(*operands, jaxpr=jaxpr))


def _evaluated(*operands: Array, jaxpr: ClosedJaxpr) -> list[Array]:
    with jax.enable_x64(True):
        return jaxpr_as_fun(jaxpr)(*operands)


def _lowered(context: Any, *operands: Any, jaxpr: ClosedJaxpr) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(jaxpr_as_fun(jaxpr), multiple_results=True)(context, *operands)


def _batched(operands: Sequence[Array], axes: Sequence[int | None], *, jaxpr: ClosedJaxpr) -> tuple[Any, list[int]]:
    found = _with_x64(lambda: jax.vmap(jaxpr_as_fun(jaxpr), tuple(axes))(*operands))
    return found, [0] * len(found)


def _differentiated(primals: Sequence[Array], tangents: Sequence[Array], *, jaxpr: ClosedJaxpr) -> tuple[Any, Any]:
    """By the whole Jacobian, so that what is linear in the tangents stays outside, where JAX can transpose it."""
    moved = [at for at, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def twice(own: dict[int, Array]) -> tuple[list[Array], list[Array]]:
        found = jaxpr_as_fun(jaxpr)(*(own.get(at, primal) for at, primal in enumerate(primals)))
        return found, found

    def along(slopes: dict[int, Array]) -> Array:
        return sum(jnp.tensordot(slopes[at], tangents[at], jnp.ndim(tangents[at]), precision="highest") for at in moved)

    jacobian = jax.jacrev if sum(result.size for result in jaxpr.out_avals) == 1 else jax.jacfwd
    slopes, values = _with_x64(lambda: jacobian(twice, has_aux=True)({at: primals[at] for at in moved}))
    return values, [modes.standard(along)(each) for each in slopes]


_CALL = Primitive("with_x64")
_CALL.multiple_results = True
_CALL.def_impl(_evaluated)
_CALL.def_abstract_eval(lambda *_, jaxpr: jaxpr.out_avals)
mlir.register_lowering(_CALL, _lowered)
batching.primitive_batchers[_CALL] = _batched
ad.primitive_jvps[_CALL] = _differentiated
