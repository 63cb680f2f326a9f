"""Asks XLA to compile a whole loop as one CPU kernel.

From JAX 0.12 it does so unasked. Before, it schedules each operation of the body by itself unless the body is tiny,
which makes a scalar loop up to 40 times slower. It marks those tiny loops with the attributes below, so setting them
here has the same effect as raising its size limit, and touches no global flag.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import jaxprs_in_params

from recjax.core.modes import is_partitioned
from recjax.engine.recursion.unrolling import CALLS, ELEMENTWISE

_FIT = ELEMENTWISE | CALLS | {"while", "scan", "broadcast_in_dim", "squeeze", "slice", "dynamic_update_slice"}


def one_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, as a single kernel on a CPU.

    XLA aborts the process if the function scatters, sorts or calls a library. So give it only elementwise code and
    lookups, which close over no arrays. Its first result must be of floats.
    """
    if not _helps(arguments):
        return function(*arguments)
    from jax.experimental.xla_metadata import set_xla_metadata

    def kernel(*arguments: Any) -> Any:
        with set_xla_metadata(xla_cpu_small_call="false", inlineable="true"):
            # XLA also aborts if it can prove that an argument is unused, so each decides something that never happens.
            never = sum(leaf.ravel()[0].astype(float) for leaf in jax.tree.leaves(arguments)) == -1.2345678e37
            (first, *rest), structure = jax.tree.flatten(function(*arguments))
            return jax.tree.unflatten(structure, [jnp.where(never, jnp.nan, first), *rest])

    arguments = jax.lax.optimization_barrier(arguments)  # else XLA moves a constant inside and leaves it unused
    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        return jax.jit(kernel)(*arguments)


def one_kernel_if_fit(function: Callable[[], Any]) -> Any:
    """`function()`, for any function. It is traced to see whether it is fit for `one_kernel`."""
    if not _helps(()):
        return function()
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    run = partial(jax.core.eval_jaxpr, traced.jaxpr)
    fit = _is_fit(traced.jaxpr) and all(jnp.size(constant) for constant in traced.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), one_kernel(run, traced.consts) if fit else run(traced.consts))


def _helps(arguments: Any) -> bool:
    return jax.__version_info__ < (0, 12) and jax.default_backend() == "cpu" and not is_partitioned(arguments)


def _is_fit(jaxpr: Any) -> bool:
    def allowed(equation: Any) -> bool:
        if equation.primitive.name.startswith("reduce_"):  # a real one may go to a library
            return equation.invars[0].aval.size == equation.outvars[0].aval.size
        return equation.primitive.name in _FIT and all(map(_is_fit, jaxprs_in_params(equation.params)))

    return all(map(allowed, jaxpr.eqns))
