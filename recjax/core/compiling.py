"""Code that runs both under a trace and on the host, where XLA's compiler would else take longer than the work."""

import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from recjax.core import devices, modes
from recjax.core.batching import uneven_loop
from recjax.core.pytree import is_staged, is_traced


def quickly_compiled(function: Callable[..., Any], vectorised: bool = False) -> Callable[..., Any]:
    """`jax.jit` that on a CPU compiles in under half the time. It cannot be called under a trace.

    Code on long arrays needs to be `vectorised`, which takes some of that time back.
    """

    @functools.cache
    def jitted(on_cpu: bool) -> Callable[..., Any]:
        if not on_cpu:
            return jax.jit(function)
        options: dict[str, Any] = {} if vectorised else {"xla_backend_optimization_level": 1}
        if jax.__version_info__ < (0, 11):
            options |= {"xla_cpu_use_fusion_emitters": False, "xla_cpu_enable_concurrency_optimized_scheduler": False}
            options |= {"xla_cpu_experimental_ynn_fusion_type": ""}  # that library is slow at short sums
        return jax.jit(function, compiler_options=options)

    return functools.wraps(function)(lambda *arguments: jitted(devices.is_cpu())(*arguments))


def compiled(function: Callable[..., Any], vectorised: bool = False) -> Callable[..., Any]:
    """Under a trace, `function` itself. On the host it is `quickly_compiled`, and returns NumPy arrays.

    So one search can be traced whole, or be steered from Python with only such pieces to compile.
    """
    quick = quickly_compiled(function, vectorised)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return function(*arguments) if is_staged(arguments) else jax.tree.map(np.asarray, quick(*arguments))

    return call


def remembered(function: Callable[..., Any]) -> Callable[..., Any]:
    """On the host, the last two results are kept by a digest of the arguments. Callers must not change them."""
    latest: dict[Any, Any] = {}

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if is_staged(arguments):
            return function(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        digests = (hashlib.sha256(np.asarray(leaf, np.float64).tobytes()).digest() for leaf in leaves)
        key = jnp.result_type(float), structure, *map(np.shape, leaves), *digests
        latest[key] = found = latest.pop(key) if key in latest else function(*arguments)
        for old in list(latest)[:-2]:
            del latest[old]
        return found

    return call


def array_module(arguments: Any) -> Any:
    """`jax.numpy` under a trace, and NumPy on the host."""
    return jnp if is_staged(arguments) else np


def module_of(arrays: Any) -> Any:
    """`jax.numpy` for tracers, and else NumPy. Unlike `array_module`, it runs nothing on a device."""
    return jnp if is_traced(arrays) else np


def repeat(xp: Any, going: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any:
    """A while loop, in JAX or in Python as the `array_module` says."""
    if xp is jnp:
        return uneven_loop(going, step, jax.tree.map(jnp.asarray, state))
    with np.errstate(all="ignore"):
        while going(state):
            state = step(state)
    return state


def in_turn(xp: Any, step: Callable[[Any, Any], Any], state: Any, columns: tuple[Any, ...]) -> Any:
    """Likewise `step` on each row of the columns."""
    if xp is jnp:
        return modes.scan(lambda state, row: (step(state, row), None), state, columns)[0]
    with np.errstate(all="ignore"):
        return functools.reduce(step, zip(*columns, strict=True), state)


def when(xp: Any, condition: Any, step: Callable[[Any], Any], operand: Any) -> Any:
    """Likewise `step(operand)` if the condition holds, and else `operand`."""
    return modes.when(condition, step, operand) if xp is jnp else step(operand) if condition else operand


def in_batches(function: Callable[[Any], Any], rows: Any, size: int) -> Any:
    """`function` of the rows. On the host it takes `size` at a time, so that it compiles once for any number."""
    if is_staged(rows):
        return function(rows)
    batches = rows[np.minimum(np.arange(len(rows) + -len(rows) % size), len(rows) - 1).reshape(-1, size)]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(rows)], *map(function, batches))
