"""Asks XLA to compile a whole loop as one CPU kernel.

From JAX 0.12 it does so unasked. Before, it schedules each operation of the body by itself unless the body is tiny,
which makes a scalar loop up to 40 times slower. It marks those tiny loops with the attributes below, so setting them
here has the same effect as raising its size limit, and touches no global flag.
"""

from collections.abc import Callable
from typing import Any

import jax

# Operations that one kernel can hold, also after differentiation. Scatters, sorts and library calls it cannot.
_SAFE = frozenset(
    """abs add add_any and bitcast_convert_type broadcast_in_dim concatenate convert_element_type copy copy_p cos
    custom_jvp_call custom_vmap_call div dynamic_slice eq exp expm1 ge gt integer_pow iota is_finite jit le log log1p
    logistic lt max min mul ne neg not or pad pow reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape rev
    round scan select_n shift_left shift_right_logical sign sin slice split sqrt square squeeze stack stop_gradient sub
    tanh transpose unstack while xor""".split()  # noqa: SIM905
)


def one_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, as a single kernel where the backend is a CPU and every operation allows it."""
    if jax.__version_info__ >= (0, 12) or jax.default_backend() != "cpu":
        return function(*arguments)
    from jax.experimental.xla_metadata import set_xla_metadata
    from jax.extend.core import jaxprs_in_params

    def safe(jaxpr: Any) -> bool:
        return all(
            step.primitive.name in _SAFE and all(map(safe, jaxprs_in_params(step.params))) for step in jaxpr.eqns
        )

    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)

    def kernel(constants: list[Any], leaves: list[Any]) -> list[Any]:
        with set_xla_metadata(xla_cpu_small_call="false", inlineable="true"):
            return jax.core.eval_jaxpr(traced.jaxpr, constants, *leaves)

    if safe(traced.jaxpr):
        with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
            results = jax.jit(kernel)(traced.consts, jax.tree.leaves(arguments))
    else:
        results = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
