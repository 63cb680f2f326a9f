"""The compiled step of a study: each device computes one block of replicates, side by side under `vmap`.

Replicate i is always row i % width of block i // width, and every device runs the same code whatever the number of
devices. That is why no bit of a result depends on how the blocks are shared out.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from recjax.core import Array
from recjax.errors import InputError
from recjax.studies import tables

CPU_WIDTH, ACCELERATOR_WIDTH = 128, 2**16
CPU_MEMORY = 2**29
_AXIS, _MOST_KEPT = "blocks", 8
_RECENT: dict[Any, Any] = {}  # compiled steps, the oldest first


class Program:
    """`function` of `jax.random.fold_in(key, index)`, traced for `width` replicates on each device."""

    def __init__(self, key: Array, function: Callable[[Array], Any], width: int, devices: Sequence[Any]) -> None:
        self.width, self.devices = width, len(devices)
        self.shared = len({device.process_index for device in devices}) > 1
        mesh = Mesh(np.array(devices), (_AXIS,))
        self._sharding = NamedSharding(mesh, PartitionSpec(_AXIS))
        # The key is an argument, so that a compilation cache serves every seed.
        self._key = _spread(np.tile(jax.random.key_data(key), (self.devices, 1)), self._sharding)

        def block(key_data: Array, number: Array) -> dict[str, Array]:
            root = jax.random.wrap_key_data(key_data[0], impl=jax.random.key_impl(key))
            index = number[0] * width + jnp.arange(width, dtype=jnp.uint32)
            return jax.vmap(lambda index: tables.named(function(jax.random.fold_in(root, index))))(index)

        # With shard_map a device's loops wait for its own replicates alone. Automatic sharding would make every
        # iteration of a vmapped while loop a meeting of all the devices.
        spec = PartitionSpec(_AXIS)
        step = jax.jit(jax.shard_map(block, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False))
        self._traced = step.trace(self._key, _spread(np.zeros(self.devices, np.uint32), self._sharding))
        lowered = self._traced.lower()
        self.layout: tables.Layout = {
            name: {"shape": list(form.shape[1:]), "dtype": form.dtype.name} for name, form in lowered.out_info.items()
        }
        self._compiled = _compiled(lowered, tuple(devices))
        used = self._compiled.memory_analysis()
        # Two steps are in flight at a time, so there are two sets of outputs.
        self.bytes = 0 if used is None else used.temp_size_in_bytes + 2 * used.output_size_in_bytes

    @classmethod
    def fitting(
        cls, key: Array, function: Callable[[Array], Any], width: int, devices: Sequence[Any], memory: float
    ) -> Program:
        """The program at `width`, or at the power of two below it that keeps each device within `memory` bytes."""
        while (program := cls(key, function, width, devices)).bytes > memory:
            if width == 1:
                raise InputError(f"One replicate needs {program.bytes:,} bytes. Raise memory from {int(memory):,}.")
            width = 2 ** int(np.log2(max(width * memory / program.bytes, 1)))
        return program

    def start(self, blocks: np.ndarray) -> dict[str, Array]:
        """Set up to one block going on each device, without waiting. Spare devices repeat a block."""
        return self._compiled(self._key, _spread(np.resize(blocks, self.devices).astype(np.uint32), self._sharding))

    def collect(self, started: dict[str, Array]) -> tables.Values:
        """Wait for a step, and give its values to every process."""
        return multihost_utils.process_allgather(started, tiled=True) if self.shared else jax.device_get(started)

    def calls(self, name: str) -> bool:
        """Whether the function calls a jitted function of this name."""
        return re.search(rf"\bname={name}\b", str(self._traced.jaxpr)) is not None


def _compiled(lowered: Any, devices: tuple[Any, ...]) -> Any:
    """A function must be traced again, since what it closes over may have changed. The same code is compiled once."""
    text = lowered.as_text()
    if "callback" in text or re.search(r"func\.func public @main\(.*%arg2\b", text):  # parts that the text leaves out
        return lowered.compile()
    key = hashlib.sha256(text.encode()).digest(), devices, lowered.out_tree
    _RECENT[key] = found = _RECENT.pop(key, None) or lowered.compile()
    if len(_RECENT) > _MOST_KEPT:
        del _RECENT[next(iter(_RECENT))]
    return found


def default_width(replicates: int, device: Any) -> int:
    """A power of two: wide enough to fill the device, and not much wider than the study."""
    return min(CPU_WIDTH if device.platform == "cpu" else ACCELERATOR_WIDTH, 1 << (replicates - 1).bit_length())


def default_memory(device: Any) -> float:
    """Half of what an accelerator has."""
    return (device.memory_stats() or {}).get("bytes_limit", 2 * CPU_MEMORY) / 2


def _spread(array: np.ndarray, sharding: NamedSharding) -> Array:
    return jax.make_array_from_callback(array.shape, sharding, lambda part: array[part])
