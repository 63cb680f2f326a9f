"""Compiling for a search on the host, where XLA's compiler would otherwise take longer than the work."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from recjax.core.pytree import is_traced


def quickly_compiled(function: Callable[..., Any], vectorised: bool = False) -> Callable[..., Any]:
    """`jax.jit` that on a CPU compiles in under half the time. It cannot be called under a trace.

    Code on long arrays needs to be `vectorised`, which takes some of that time back.
    """

    @functools.cache
    def compiled() -> Callable[..., Any]:
        if jax.default_backend() != "cpu":
            return jax.jit(function)
        options: dict[str, Any] = {} if vectorised else {"xla_backend_optimization_level": 1}
        if jax.__version_info__ < (0, 11):
            options |= {"xla_cpu_use_fusion_emitters": False, "xla_cpu_enable_concurrency_optimized_scheduler": False}
            options |= {"xla_cpu_experimental_ynn_fusion_type": ""}  # that library is slow at short sums
        return jax.jit(function, compiler_options=options)

    return functools.wraps(function)(lambda *arguments: compiled()(*arguments))


def in_batches(function: Callable[[np.ndarray], Any], rows: np.ndarray, size: int) -> Any:
    """`function` of `size` rows at a time, so that it compiles once for any number of them. On the host."""
    batches = np.resize(rows, (-(-len(rows) // size), size, *rows.shape[1:]))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(rows)], *map(function, batches))


def is_staged(arguments: Any) -> bool:
    """Whether a call with these arguments would be traced. Under `jit`, that of concrete ones is too."""
    return is_traced((arguments, _probe()))


_probe = jax.jit(lambda: 0)
