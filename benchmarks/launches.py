"""What XLA's GPU compiler makes of a program: its kernel launches, host synchronisations and temporary memory.

The compiler needs no device, only its description. The compiled module gives the launches in each loop's body. Where a
loop's length depends on the data, a run of the same program on the CPU counts its iterations.
"""

import contextlib
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
from jax import lax
from jax.experimental import topologies

from benchmarks.timing import traced_for

_JAX_OWN = 20  # iterations allowed for each loop inside JAX, as in its rejection samplers and special functions
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "add-dependency", "opt-barrier"}
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%\S+ = (?:\(.*?\)|\S+) ([a-z-]+)\(")


class Cost(NamedTuple):
    """`launches` are kernels, copies and library calls. The host `waits` for each predicate that it must read."""

    launches: int
    waits: int
    gigabytes: float
    callbacks: int


def cost(function: Callable[..., Any], arguments: Any, counted_on: Any) -> tuple[Cost, Any]:
    """Of one call on an A100, and the result of the run on the CPU, which may be `counted_on` a narrower batch."""
    described = Path(__file__).with_name("a100.txtpb").read_text()
    device = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=described).devices[0]
    there, taken = jax.sharding.SingleDeviceSharding(device), Counter[str]()
    forms = jax.tree.map(
        lambda form: jax.ShapeDtypeStruct(form.shape, form.dtype, sharding=there, weak_type=form.weak_type),
        jax.eval_shape(lambda: arguments),
    )
    with _numbered(None):
        compiled: Any = jax.jit(function).lower(*forms).compile()
    with _numbered(taken):
        result = jax.device_get(jax.jit(function)(*counted_on))
        jax.effects_barrier()
    text = compiled.as_text()
    used = compiled.memory_analysis().temp_size_in_bytes / 1e9
    return Cost(*_walk(text, taken), used, len(re.findall(r'custom_call_target="\w*callback', text))), result


@contextlib.contextmanager
def _numbered(taken: Counter[str] | None) -> Iterator[None]:
    """Number each loop and branch in the order of tracing, and count in `taken` how often its body runs."""
    numbers, loop, cond = iter(range(10**6)), lax.while_loop, lax.cond

    def counted(body: Callable[..., Any], name: str) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            if taken is not None:
                jax.debug.callback(lambda: taken.update([name]))
            return body(*arguments)

        return call

    def while_loop(going: Any, body: Any, first: Any) -> Any:
        with jax.named_scope(name := f"flow{next(numbers)}"):
            return loop(going, counted(body, name), first)

    def fori_loop(low: Any, high: Any, body: Any, first: Any, plain: Any = lax.fori_loop, **options: Any) -> Any:
        with jax.named_scope(name := f"flow{next(numbers)}"):
            return plain(low, high, counted(body, name), first, **options)

    def branch(condition: Any, yes: Any, no: Any, *operands: Any) -> Any:
        with jax.named_scope(name := f"flow{next(numbers)}"):
            return cond(condition, counted(yes, f"{name}.1"), counted(no, f"{name}.0"), *operands)

    with traced_for("gpu"), mock.patch.multiple(lax, while_loop=while_loop, fori_loop=fori_loop, cond=branch):
        yield


def _walk(text: str, taken: Counter[str]) -> tuple[int, int]:
    """The launches and the waits. A loop that was traced once and stands in two places is counted in the first."""
    bodies, own = defaultdict(list), ""
    for line in text.splitlines():
        if heading := re.match(r"(ENTRY )?%(\S+) \(", line):
            own = "ENTRY" if heading[1] else heading[2]
        elif found := _INSTRUCTION.match(line):
            bodies[own].append((found[1], line))
    total = Counter[str]()

    def visit(name: str, times: int) -> None:
        for kind, line in bodies[name] if times else ():
            called = dict(re.findall(r"(\w+)=\{?%([\w.-]+(?:, %[\w.-]+)*)", line))
            if kind == "while" and (known := re.search(r'"known_trip_count":\{"n":"(\d+)"', line)):
                visit(called["body"], times * int(known[1]))
            elif kind in ("while", "conditional"):
                label = re.search(r'op_name="[^"]*(flow\d+)\)*/(?:while|cond)"', line)
                if kind == "while":
                    steps = taken.pop(label[1], 0) if label else times * _JAX_OWN
                    parts, waits = {called["body"]: steps, called["condition"]: steps + times}, steps + times
                else:
                    names = called.get("branch_computations") or "{false_computation}, %{true_computation}"
                    names = names.format_map(called).split(", %")
                    parts, waits = (
                        {one: taken[f"{label[1]}.{at}"] if label else times for at, one in enumerate(names)},
                        times,
                    )
                total["waits"] += waits
                for part in parts.items():
                    visit(*part)
            elif kind == "call":
                visit(called["to_apply"], times)
            elif kind not in _FREE and not kind.endswith("-done"):
                total["launches"] += times

    visit("ENTRY", 1)
    return total["launches"], total["waits"]
