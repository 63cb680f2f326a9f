"""Running a study: in batches, over devices and processes, and on from a checkpoint."""

import functools
import hashlib
import inspect
import itertools
import math
import os
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from recjax.core import Array, check_key, is_traced, whole
from recjax.core.memory import check_room
from recjax.errors import InputError, RecjaxWarning
from recjax.studies import checkpoint as store
from recjax.studies import identity, tables
from recjax.studies.program import ACCELERATOR_WIDTH, Program, default_memory, default_width
from recjax.studies.result import Study

SECONDS_PER_BATCH = 10.0
_MOST = 2**32 - 1  # replicates, since their numbers are folded into a key
_BOOKKEEPING = 32  # bytes for each replicate, beside its values
_PATIENCE = 3.0  # seconds before a progress bar appears
# The jitted function behind each call that reports trouble by a code alone, and the name that the code must have.
_CODES = {"simulate_rows": ("rj.simulate", "events", "outcome"), "_solution": ("rj.solve", "solution", "status")}


def study(
    key: Array,
    function: Callable[..., Any],
    replicates: int,
    settings: Mapping[str, Any] | None = None,
    *,
    checkpoint: str | os.PathLike[str] | None = None,
    batch_size: int | None = None,
    width: int | None = None,
    memory: float | None = None,
    devices: Sequence[Any] | None = None,
) -> Study:
    """Run `function(jax.random.fold_in(key, i), **settings)` for each i below `replicates`, on every device.

    Batch size, device count, process count and interruptions change no bit of the result. Replicates that were
    truncated, did not converge or failed are kept, counted in `Study.counts` and warned of.

    Args:
        function: Anything that `jax.vmap` accepts and that returns a dict of numbers or arrays; `recjax.studies` has
            two ready-made. Return `events.outcome` as "outcome" and `solution.status` as "status".
        settings: Keyword arguments for it, such as the model. They are not traced, and a checkpoint records them.
        checkpoint: A folder for finished batches. The same call resumes from it, and may ask for more replicates.
        batch_size: Replicates between writes, rounded up to whole steps. By default, about ten seconds of work.
        width: Replicates side by side on one device. By default up to 128 on a CPU and 65,536 elsewhere, or the
            checkpoint's own; less if `memory` demands it. It can change the rounding of a result. Above 65,536
            it must be less than twice `replicates`.
        memory: Bytes of working memory for each device: by default 512 MiB on a CPU, and half of an accelerator's.
        devices: By default `jax.devices()`. After `jax.distributed.initialize` those span every process; each then
            makes the same call and gets the whole result.

    >>> import jax, recjax as rj
    >>> def first_case(key, model):
    ...     events = rj.simulate(key, model, end=100.0)
    ...     return {"time": events.times[0], "outcome": events.outcome}
    >>> result = study(jax.random.key(0), first_case, 1000, {"model": rj.recursive(0.5, 2.0, 1.0)})
    >>> round(result["time"].mean().item()), result.counts["ok"]  # 1 / mu
    (2, 1000)
    """
    settings = {} if settings is None else settings
    key = _checked(key, function, settings, checkpoint, memory)
    replicates = whole(replicates, "replicates", most=_MOST)
    batch_size = None if batch_size is None else whole(batch_size, "batch_size", most=_MOST)
    width = None if width is None else _checked_width(width, replicates)
    check_room(replicates * _BOOKKEEPING, f"{replicates:,} replicates")
    devices = jax.devices() if devices is None else devices
    if (
        not isinstance(devices, Sequence)
        or not devices
        or not all(isinstance(device, jax.Device) for device in devices)
    ):
        raise InputError("devices must list one or more of jax.devices().")
    local = next((device for device in devices if device.process_index == jax.process_index()), devices[0])

    record = {"identity": identity.identify(key, function, settings), "environment": identity.environment(local)}
    stored = None if checkpoint is None else store.manifest(checkpoint)
    if stored is not None:
        _refuse_changes(checkpoint, stored["identity"], record["identity"])
    if width is None:
        width = default_width(replicates, local) if stored is None else stored["width"]
    program = Program.fitting(
        key,
        functools.partial(function, **settings),
        whole(width, "width"),
        devices,
        default_memory(local) if memory is None else memory,
    )
    each = sum(value.nbytes for value in tables.blank(program.layout, 1).values())
    check_room(replicates * (_BOOKKEEPING + each), f"{replicates:,} replicates")
    _warn_of_missing_codes(program)

    values, done = tables.blank(program.layout, replicates), np.zeros(replicates, bool)
    earlier = None
    if checkpoint is not None and stored is not None:
        _refuse_changes(checkpoint, {"result": stored["layout"]}, {"result": program.layout})
        earlier = index, found = store.read(checkpoint)
        wanted = index < replicates
        done[index[wanted]] = True
        for name, value in values.items():
            value[index[wanted]] = found[name][wanted]
    if program.shared:
        _agree(record["identity"], program.width, done.tobytes(), earlier and earlier[0][:1].tolist())
    if stored is not None and earlier is not None and len(earlier[0]):
        upgrades = list(identity.differences(stored["environment"], record["environment"]))
        strict = not upgrades and program.width == stored["width"] and local.platform == "cpu"
        _probe(checkpoint, program, *earlier, upgrades, strict)

    writes = checkpoint is not None and jax.process_index() == devices[0].process_index
    if checkpoint is not None and writes and stored is None:
        store.begin(checkpoint, record | {"layout": program.layout, "width": program.width})
    began = time.perf_counter()
    for index in _batches(program, values, done, batch_size):
        if checkpoint is not None and writes:
            store.write(checkpoint, index, {name: value[index] for name, value in values.items()})
    result = Study(np.arange(replicates), values, time.perf_counter() - began)
    if not result.ok.all():
        trouble = ", ".join(f"{count:,} {name}" for name, count in result.counts.items() if count and name != "ok")
        message = f"Of {replicates:,} replicates: {trouble}. They are kept, and study.ok marks the others."
        warnings.warn(message, RecjaxWarning, stacklevel=2)
    return result


def _batches(program: Program, values: tables.Values, done: np.ndarray, size: int | None) -> Iterator[np.ndarray]:
    """Fill in the replicates that are not done, and give the numbers of each finished batch."""
    from tqdm import tqdm

    blocks = np.unique(np.flatnonzero(~done) // program.width)
    steps, ahead = itertools.tee(blocks[at : at + program.devices] for at in range(0, len(blocks), program.devices))
    started = map(program.start, ahead)
    running, batch, count, since = next(started, None), [], 0, time.monotonic()
    quiet = None if jax.process_index() == 0 else True  # None: only on a terminal
    with tqdm(total=int((~done).sum()), unit=" replicates", delay=_PATIENCE, leave=False, disable=quiet) as bar:
        for step in steps:
            assert running is not None
            following = next(started, None)  # keeps the devices busy while the host collects and writes
            found, running = program.collect(running), following
            index = (step[:, None] * program.width + np.arange(program.width)).ravel()
            rows = np.flatnonzero(index < len(done))
            rows = rows[~done[index[rows]]]
            for name, value in values.items():
                value[index[rows]] = found[name][rows]
            batch.append(index[rows])
            count += len(rows)
            bar.update(len(rows))
            if running is None or (count >= size if size else time.monotonic() - since >= SECONDS_PER_BATCH):
                yield np.concatenate(batch)
                batch, count, since = [], 0, time.monotonic()


def _refuse_changes(folder: Any, stored: Mapping[str, Any], current: Mapping[str, Any]) -> None:
    if changes := list(identity.differences(stored, current)):
        listed = "; ".join(changes[:4]) + (f"; and {len(changes) - 4} more" if len(changes) > 4 else "")
        raise InputError(f"The checkpoint {folder} is of a different study: {listed}. Undo that, or use a new folder.")


def _probe(
    folder: Any, program: Program, index: np.ndarray, stored: tables.Values, upgrades: list[str], strict: bool
) -> None:
    """Compute the first stored block again. That shows a change to anything the function calls or closes over.

    `strict` says that the arithmetic is the same as before, so that every replicate must match.
    """
    block = index[:1] // program.width
    rows = np.flatnonzero(index // program.width == block)
    again = program.collect(program.start(block))
    for name, value in stored.items():
        # Another width or processor may round differently, and so tip a count or a search in a rare replicate.
        tolerance = math.sqrt(np.finfo(value.dtype).eps) if value.dtype.kind == "f" else 0.0
        same = np.isclose(again[name][index[rows] % program.width], value[rows], tolerance, 0.0, equal_nan=True)
        if np.mean(same.reshape(len(rows), -1).all(axis=1)) >= (1.0 if strict else 0.98):
            continue
        if not upgrades:
            raise InputError(
                f"The checkpoint {folder} is of a different study: the function now gives another {name} for the same "
                "seed, so something that it uses has changed. Undo that, or use a new folder."
            )
        warnings.warn(
            f"The replicates in {folder} cannot be reproduced here: {'; '.join(upgrades)}. They are kept, so the "
            "result will differ from a fresh run's. If what the function uses has changed too, use a new folder.",
            RecjaxWarning,
            stacklevel=3,
        )
        return


def _agree(*plan: Any) -> None:
    """Stop unless every process is about to do the same work. None writes before all have read."""
    digest = np.frombuffer(hashlib.sha256(repr(plan).encode()).digest(), np.uint8)
    if np.any(multihost_utils.process_allgather(digest) != digest):
        raise InputError("The processes differ. Give each the same study, and a checkpoint folder that all can read.")


def _warn_of_missing_codes(program: Program) -> None:
    for jitted, (call, owner, role) in _CODES.items():
        if not any(tables.has_role(name, role) for name in program.layout) and program.calls(jitted):
            message = f'The function calls {call}, so return "{role}": {owner}.{role} too, or trouble goes uncounted.'
            warnings.warn(message, RecjaxWarning, stacklevel=3)


def _checked(key: Array, function: Any, settings: Any, checkpoint: Any, memory: Any) -> Array:
    """Check the arguments, and give the key as a typed key."""
    if is_traced(key):
        raise InputError("A study cannot run under jit or vmap. Call it from plain Python.")
    check_key(key)
    if key.dtype != np.uint32 and (name := str(jax.random.key_impl(key))) in ("rbg", "unsafe_rbg"):
        raise InputError(
            f"With an {name} key, a replicate's draws would depend on which others run beside it. "
            'Use jax.random.key(seed, impl="threefry2x32").'
        )
    if not callable(function) or not isinstance(settings, Mapping):
        raise InputError("Give a function of a key, and its other arguments as a dict: study(key, f, 100, {...}).")
    try:
        inspect.signature(function).bind(key, **settings)
    except TypeError as error:
        raise InputError(f"The function cannot take a key and these settings: {error}.") from None
    if not isinstance(checkpoint, str | os.PathLike | None) or checkpoint == "":
        raise InputError(f"checkpoint must be the path of a folder, or None; got {checkpoint!r}.")
    if memory is not None and not (isinstance(memory, int | float | np.number) and memory > 0):
        raise InputError(f"memory must be a number of bytes above 0; got {memory!r}.")
    return jax.random.wrap_key_data(key) if key.dtype == np.uint32 else key


def _checked_width(width: Any, replicates: int) -> int:
    """A step computes all its rows, wanted or not, so one far wider than the study would seem to hang."""
    checked = whole(width, "width", most=_MOST)
    if checked > (most := max(ACCELERATOR_WIDTH, 2 * replicates - 1)):
        raise InputError(
            f"width must be at most {most:,} for {replicates:,} replicates; got {checked:,}. Lower it, or leave it out."
        )
    return checked
