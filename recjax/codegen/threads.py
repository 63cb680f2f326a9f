"""A function as one kernel on an NVIDIA GPU, in which each member of any `vmap` around it is a thread.

The call is a primitive that holds the traced function. `vmap` only adds a level to it, and nothing is printed until it
is lowered, when the whole batch is known. On any other platform it is lowered to the function itself.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive, jaxpr_as_fun, unmapped_aval
from jax.interpreters import ad, batching, mlir, partial_eval

from recjax.codegen import launch
from recjax.codegen.expressions import UnprintableError
from recjax.codegen.graph import computed, in_order
from recjax.codegen.levels import Level, batch_size, mapped
from recjax.codegen.source import BLOCK, NAME, Printed
from recjax.codegen.thread_graph import THREADS, lowered
from recjax.core import Array, Perturbed, devices, modes
from recjax.core.hoisting import hoisted
from recjax.errors import warn

MOST_DIRECTIONS = 32  # of a derivative, each of which takes a thread; for more, reverse mode does far less work
_MOST_RESULTS = 256  # numbers in the results of a function whose Jacobian is taken

threads_p = Primitive(THREADS)
threads_p.multiple_results = True


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Crowd:
    """What to do for a batch of under `fewest` threads, which would leave most of a GPU idle.

    `instead(size, *arguments)` is traced only then, when the call is lowered, so it may close over no tracer. Without
    it, the call runs as if it could not be printed.
    """

    fewest: int
    instead: Callable[..., Any] | None = None

    def __repr__(self) -> str:
        return f"Crowd({self.fewest})"


def in_threads(
    function: Callable[..., Any],
    *arguments: Any,
    otherwise: Callable[..., Any] | None = None,
    crowd: Crowd | None = None,
) -> Any:
    """`function(*arguments)`, whose loops become one kernel on an NVIDIA GPU.

    `otherwise` gives the same results by code that suits XLA better. It serves a CPU, a function that cannot be
    printed, and reverse mode in many numbers.
    """
    if devices.is_cpu():
        return (otherwise or function)(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    traced = [at for at, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)]
    fixed = [None if at in traced else leaf for at, leaf in enumerate(leaves)]

    def rebuilt(operands: Sequence[Array]) -> Any:
        given = dict(zip(traced, operands, strict=False))
        return jax.tree.unflatten(structure, [given.get(at, leaf) for at, leaf in enumerate(fixed)])

    functions = [lambda *own, one=one: one(*rebuilt(own)) for one in (function, otherwise) if one is not None]
    jaxprs, operands, results = hoisted(functions, [leaves[at] for at in traced])
    if crowd is not None and (instead := crowd.instead) is not None:
        x64 = jax.enable_x64.value

        def flat(size: int, *operands: Array) -> list[Array]:
            with jax.enable_x64(x64):
                return jax.tree.leaves(instead(size, *rebuilt(operands)))

        crowd = Crowd(crowd.fewest, flat)
    if jaxprs[0].effects:  # such as printing, which only JAX can do
        return jax.tree.unflatten(results, jaxpr_as_fun(jaxprs[-1])(*operands))
    kept = tuple(range(results.num_leaves))
    found = threads_p.bind(*operands, jaxpr=jaxprs[0], otherwise=jaxprs[-1], crowd=crowd, levels=(), kept=kept)
    return jax.tree.unflatten(results, found)


def plain(*operands: Array, otherwise: Any, levels: Sequence[Level], kept: Sequence[int], **_: Any) -> list[Array]:
    """What the primitive is lowered to where there is no kernel."""
    found = mapped(jaxpr_as_fun(otherwise), levels)(*operands)
    return [found[at] for at in kept]


def _types(*_: Any, jaxpr: Any, levels: Sequence[Level], kept: Sequence[int], **__: Any) -> list[Any]:
    types = [jaxpr.out_avals[at] for at in kept]
    for level in reversed(levels):
        types = [unmapped_aval(level.size, 0, one, level.mesh_axis) for one in types]
    return types


def _batched(axis: Any, operands: Sequence[Array], axes: Sequence[int | None], **params: Any) -> tuple[Any, Any]:
    if all(own is None for own in axes):
        return threads_p.bind(*operands, **params), [None] * len(params["kept"])
    level = Level(axis.size, tuple(own is not None for own in axes), axis.explicit_mesh_axis)
    moved = [one if own is None else jnp.moveaxis(one, own, 0) for one, own in zip(operands, axes, strict=True)]
    return threads_p.bind(*moved, **params | {"levels": (level, *params["levels"])}), [0] * len(params["kept"])


def _pruned(used: list[bool], *given: Any) -> tuple[list[bool], Any]:
    """Without the results that nothing reads, so that a kernel stores no such column."""
    equation = given[-1]  # later versions of JAX put another argument before it
    if not any(used):
        return [False] * len(equation.invars), None
    params = equation.params | {"kept": tuple(itertools.compress(equation.params["kept"], used))}
    return [True] * len(equation.invars), equation.replace(
        params=params, outvars=[*itertools.compress(equation.outvars, used)]
    )


def _in_own_primitives(*operands: Array, jaxpr: Any, otherwise: Any, **params: Any) -> list[Array]:
    return threads_p.bind(*operands, jaxpr=lowered(jaxpr), otherwise=lowered(otherwise), **params)


def _differentiated(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> tuple[Any, Any]:
    """In a few numbers, each column of the Jacobian is a thread. The tangent is linear in it, so both modes work."""
    jaxpr, kept = params["jaxpr"], params["kept"]
    moving = [at for at, tangent in enumerate(tangents) if type(tangent) is not ad.Zero and _is_float(primals[at])]
    perturbed = Perturbed({at: jaxpr.in_avals[at].shape for at in moving})
    floats = [at for at in kept if _is_float(jaxpr.out_avals[at])]
    small = sum(math.prod(jaxpr.out_avals[at].shape) for at in kept) <= _MOST_RESULTS
    by_columns = small and 0 < perturbed.size <= MOST_DIRECTIONS and "custom_vjp" not in str(jaxpr)

    def jvp(jaxpr: Any, primals: Sequence[Array], changes: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        given = dict(zip(moving, changes, strict=True))
        every = tuple(given.get(at, 0) for at in range(len(primals)))
        found, changed = perturbed.jvp(jaxpr_as_fun(jaxpr), tuple(primals), every)
        return [found[at] for at in kept], [changed[at] for at in floats]

    def one(*operands: Array) -> tuple[list[Array], list[Array]]:
        own, changes = operands[: len(primals)], operands[len(primals) :]
        if not by_columns:
            return jvp(params["otherwise"], own, changes)
        units = np.split(np.eye(perturbed.size), np.cumsum([change.size for change in changes])[:-1], axis=1)
        units = [unit.reshape(-1, *like.shape).astype(like.dtype) for unit, like in zip(units, changes, strict=True)]
        found, columns = jax.vmap(partial(in_threads, partial(jvp, jaxpr), own))(modes.vary(units))
        vector = jnp.concatenate([change.ravel() for change in changes])
        changed = [jnp.sum(jnp.moveaxis(column, 0, -1) * vector, axis=-1, dtype=column.dtype) for column in columns]
        return [value[0] for value in found], changed

    levels = [
        level._replace(batched=(*level.batched, *(level.batched[at] for at in moving))) for level in params["levels"]
    ]
    found, changed = modes.varying(mapped(one, levels))(*primals, *(tangents[at] for at in moving))
    changes = dict(zip(floats, changed, strict=True))
    zeros = [ad.Zero(jax.typeof(value).to_tangent_aval()) for value in found]
    return found, [changes.get(at, zero) for at, zero in zip(kept, zeros, strict=True)]


def _is_float(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def on_gpu(*operands: Array, crowd: Crowd | None, **params: Any) -> list[Array]:
    """What the primitive is lowered to for CUDA."""
    levels = params["levels"]
    size = batch_size(levels)
    if crowd is not None and 0 < size < crowd.fewest and crowd.instead is not None:
        found = mapped(partial(crowd.instead, size), levels)(*operands)
        return [found[at] for at in params["kept"]]
    if size < (1 if crowd is None else max(crowd.fewest, 1)):
        return plain(*operands, **params)
    try:
        printed = Printed(params["jaxpr"], params["kept"])
    except UnprintableError:
        return plain(*operands, **params)
    if not launch.has_compiler():
        warn(f"{launch.NO_COMPILER} Until then, loops on this GPU are slow.")
        return plain(*operands, **params)
    return _on_each_device(partial(_launched, printed), levels, operands)


def _on_each_device(run: Callable[..., list[Array]], levels: Sequence[Level], operands: Sequence[Array]) -> list[Array]:
    """XLA cannot split a kernel, so on a mesh each device takes its share of the outermost level, or else all of it."""
    if not modes.is_partitioned(operands):
        return run(levels, *operands)
    mesh = modes.mesh_of(operands)
    axes = tuple(axis for axis in mesh.axis_names if axis not in mesh.manual_axes)
    shares = math.prod(mesh.shape[axis] for axis in axes)
    is_split = bool(levels) and levels[0].size % shares == 0
    along = jax.P(axes) if is_split else jax.P()
    specs = tuple(along if is_split and levels[0].batched[at] else jax.P() for at in range(len(operands)))
    own = [levels[0]._replace(size=levels[0].size // shares), *levels[1:]] if is_split else levels
    each = jax.shard_map(
        partial(run, own), mesh=mesh, in_specs=specs, out_specs=along, axis_names=set(axes), check_vma=False
    )
    return each(*operands)


def _launched(printed: Printed, levels: Sequence[Level], *operands: Array) -> list[Array]:
    nodes = in_order(printed.given)
    has = {node: [level.batched[at] for level in levels] for at, node in enumerate(printed.inputs)}
    for node in nodes:
        has.setdefault(node, [any(has[one][at] for one in node.operands) for at in range(len(levels))])

    def given(*operands: Array) -> list[Array]:
        values = computed(nodes, printed.graph.inputs | dict(zip(printed.inputs, operands, strict=True)))
        arrays = [jnp.asarray(values[node]) for node in printed.given]
        return [jax.random.key_data(one) if jnp.issubdtype(one.dtype, jax.dtypes.prng_key) else one for one in arrays]

    out_axes = [[0 if has[node][at] else None for node in printed.given] for at in range(len(levels))]
    arrays = mapped(given, levels, out_axes)(*operands)
    sizes = [level.size for level in levels]
    source = printed.source(sizes, [has[node] for node in printed.given])
    types = [jax.ShapeDtypeStruct((*form.shape, *sizes), form.dtype) for form in printed.results]
    found = launch.launch(source, NAME, -(-math.prod(sizes) // BLOCK), BLOCK, arrays, types)
    return [jnp.moveaxis(one, range(one.ndim - len(sizes), one.ndim), range(len(sizes))) for one in found]


def lowering(function: Callable[..., list[Array]]) -> Any:
    """The rule that lowers the primitive to this function of its operands and parameters."""
    return mlir.lower_fun(lambda *operands, **params: modes.varying(partial(function, **params))(*operands))


threads_p.def_impl(plain)
threads_p.to_lojax = _in_own_primitives  # type: ignore[method-assign]
threads_p.def_abstract_eval(_types)
batching.fancy_primitive_batchers[threads_p] = _batched
ad.primitive_jvps[threads_p] = _differentiated
partial_eval.dce_rules[threads_p] = _pruned
mlir.register_lowering(threads_p, lowering(plain))
mlir.register_lowering(threads_p, lowering(on_gpu), platform="cuda")
