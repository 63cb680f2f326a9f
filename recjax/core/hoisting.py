"""Functions as jaxprs that a primitive can hold, which must not close over tracers."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr

from recjax.core.pytree import Array


def hoisted(
    functions: Sequence[Callable[..., Any]], given: Sequence[Array] = ()
) -> tuple[list[ClosedJaxpr], list[Array], Any]:
    """The jaxprs, their common operands, and the structure of the first one's results.

    The operands are the arguments given, and then every tracer that any of the functions closes over.
    """
    traces = [jax.make_jaxpr(one, return_shape=True)(*given) for one in functions]
    hidden = {id(one): one for trace, _ in traces for one in trace.consts if isinstance(one, jax.core.Tracer)}
    operands = [*given, *hidden.values()]

    def opened(trace: ClosedJaxpr, *operands: Array) -> list[Array]:
        inner = dict(zip(hidden, operands[len(given) :], strict=True))
        constants = [inner.get(id(one), one) for one in trace.consts]
        return jax.core.eval_jaxpr(trace.jaxpr, constants, *operands[: len(given)])

    jaxprs = [jax.make_jaxpr(partial(opened, trace))(*operands) if hidden else trace for trace, _ in traces]
    return jaxprs, operands, jax.tree.structure(traces[0][1])
