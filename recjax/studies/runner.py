"""Running a study: in batches, over devices and processes, and on from a checkpoint."""

import contextlib
import hashlib
import inspect
import itertools
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from recjax.core import Array, check_key, is_traced, whole
from recjax.core.devices import for_studies
from recjax.core.memory import check_room
from recjax.errors import InputError, warn
from recjax.fitting.progress import PATIENCE
from recjax.studies import checkpoint as store
from recjax.studies import identity, resuming, tables
from recjax.studies.grid import Grid
from recjax.studies.program import ACCELERATOR_WIDTH, Program, Work, compiled_programs, default_memory, default_width
from recjax.studies.result import Study

SECONDS_PER_BATCH = 10.0
_MOST = 2**32 - 1  # replicates, since their numbers are folded into a key
_BOOKKEEPING = 32  # bytes for each replicate, beside its values
# The jitted function behind each call that reports trouble by a code alone, and the names that it must have.
_CODES = {
    "simulate_rows": ("rj.simulate", "events", ["outcome"]),
    "_solution": ("rj.solve", "solution", ["status", "identified"]),
}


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
    grid: Mapping[str, Any] | None = None,
    paired: bool = False,
) -> Study:
    """Run `function(jax.random.fold_in(key, i), **settings)` for each i below `replicates`, on every device.

    Batch size, device count, process count and interruptions change no bit of the result. Replicates that were
    truncated, unconverged, unidentified or failed are kept, counted in `Study.counts` and warned of.

    Args:
        function: Anything that `jax.vmap` accepts and that returns a dict of numbers or arrays; `recjax.studies` has
            some ready-made. Return `events.outcome`, `solution.status` and `solution.identified` under those names.
        settings: Keyword arguments for it, such as the model. A checkpoint records them. They are not traced; but with
            any `grid`, even an empty one, the parameters of models are.
        checkpoint: A folder for finished batches. The same call resumes from it, and may ask for more replicates.
        batch_size: Replicates between writes, rounded up to whole steps. By default, about ten seconds of work.
        width: Replicates side by side on one device. By default up to 128 on a CPU and 65,536 elsewhere, or the
            checkpoint's own; less if `memory` demands it. It can change the rounding of a result. Above 65,536
            it must be less than twice `replicates`.
        memory: Bytes of working memory for each device: by default 512 MiB on a CPU, and half of an accelerator's.
        devices: By default `jax.devices()`, or the CPU's if `jax.default_device` is one. After
            `jax.distributed.initialize` those span every process; each makes the same call and gets the whole result.
        grid: For each key a list of values, or a dict of them by label. Every combination gets `replicates`. A key is
            an argument of the function, a parameter of the setting `model`, or "SETTING.PARAMETER". Numbers are
            traced, so that all their values share one compilation, unless the function needs their value.
        paired: Whether all points get the same keys. Otherwise point p starts from `jax.random.fold_in(key, p)`.

    >>> import jax, recjax as rj
    >>> def first_case(key, model):
    ...     events = rj.simulate(key, model, end=100.0)
    ...     return {"time": events.times[0], "outcome": events.outcome}
    >>> result = study(jax.random.key(0), first_case, 1000, {"model": rj.recursive(0.5, 2.0, 1.0)})
    >>> round(result["time"].mean().item()), result.counts["ok"]  # 1 / mu
    (2, 1000)
    """
    settings = {} if settings is None else settings
    key, points = _checked(key, function, settings, grid, checkpoint, memory)
    count, paired = len(points.settings), bool(paired) or not points.values
    replicates = whole(replicates, "replicates", most=_MOST)
    batch_size = None if batch_size is None else whole(batch_size, "batch_size", most=_MOST)
    width = None if width is None else _checked_width(width, count * replicates)
    check_room(count * replicates * _BOOKKEEPING, f"{count * replicates:,} replicates")
    devices = for_studies() if devices is None else devices
    if (
        not isinstance(devices, Sequence)
        or not devices
        or not all(isinstance(device, jax.Device) for device in devices)
    ):
        raise InputError("devices must list one or more of jax.devices().")
    if not jax.sharding.get_abstract_mesh().empty:
        raise InputError("A study makes its own mesh, so call it outside jax.set_mesh. devices= chooses its devices.")
    local = next((device for device in devices if device.process_index == jax.process_index()), devices[0])

    more = {"grid": points.values, "grid keys": list(points.values), "paired": paired} if points.values else {}
    record = {"identity": identity.identify(key, function, settings, **more)}
    record["environment"] = identity.environment(local)
    stored = None if checkpoint is None else store.manifest(checkpoint)
    if stored is not None:
        resuming.refuse_changes(checkpoint, stored["identity"], record["identity"])
    if width is None:
        width = default_width(replicates, local, count) if stored is None else stored["width"]
    memory = default_memory(local) if memory is None else memory
    work = Work(key, function, points, paired)
    programs = compiled_programs(work, whole(width, "width"), devices, memory)
    layout, width = _shared_layout(programs, points), programs[0].width
    each = sum(value.nbytes for value in tables.blank(layout, 1).values())
    check_room(count * replicates * (_BOOKKEEPING + each), f"{count * replicates:,} replicates")
    _warn_of_missing_codes(programs[0])

    upgrades = [] if stored is None else list(identity.differences(stored["environment"], record["environment"]))
    if stored is not None:  # a later version may return more, which the stored replicates lack
        layout = {name: form for name, form in layout.items() if name in stored["layout"] or not upgrades}
        resuming.refuse_changes(checkpoint, {"result": stored["layout"]}, {"result": layout})
    own = {} if checkpoint is None else resuming.signature(work, programs, record, settings)
    owner = None if checkpoint is None else store.owner(checkpoint)
    known = resuming.is_known(checkpoint, owner, own)
    doubted = not known and resuming.has_other_uses(owner, own)
    point, index = np.divmod(np.arange(count * replicates), replicates)
    values, done, earlier = tables.blank(layout, len(index)), np.zeros((count, replicates), bool), None
    if checkpoint is not None and stored is not None:
        earlier = Study.load(checkpoint)
        wanted = earlier.index < replicates
        done[earlier.point[wanted], earlier.index[wanted]] = True
        for name, value in values.items():
            value[done.ravel()] = earlier[name][wanted]
    if programs[0].shared:
        _agree(record["identity"], width, done.tobytes(), earlier and earlier.index[:1].tolist())
    if doubted:
        resuming.confirm(checkpoint, programs, earlier, owner, own)
    elif stored is not None and earlier is not None:
        resuming.recompute(checkpoint, programs, earlier, stored, record["environment"], known)

    writes = checkpoint is not None and jax.process_index() == devices[0].process_index
    if writes and not known:
        resuming.take(checkpoint, own, owner if doubted else None)
    if checkpoint is not None and writes and stored is None:
        store.record(checkpoint, store.MANIFEST, record | {"layout": layout, "width": width, "grid": points.labels})
    began = time.perf_counter()
    for rows in _batches(programs, values, done, batch_size):
        if writes:
            batch = {name: value[rows] for name, value in values.items()}
            store.write(checkpoint, points.labels, point[rows], index[rows], batch)
    result = Study(index, values, time.perf_counter() - began, points.labels, point)
    if not result.ok.all():
        trouble = ", ".join(f"{count:,} {name}" for name, count in result.counts.items() if count and name != "ok")
        warn(f"Of {len(index):,} replicates: {trouble}. They are kept, and study.ok marks the others.")
    return result


def _shared_layout(programs: list[Program], points: Grid) -> tables.Layout:
    layout = programs[0].layout
    for other in programs[1:]:
        if changes := list(identity.differences(layout, other.layout)):
            raise InputError(f"Every point must return the same names and shapes, but {changes[0]}. Run two studies.")
    if points.values and (clash := layout.keys() & {*points.values, tables.POINT}):
        raise InputError(f'The function returns {min(clash)}, which names a column of the grid. Nest it in "estimate".')
    return layout


def _batches(programs: list[Program], values: tables.Values, done: np.ndarray, size: int | None) -> Iterator[Array]:
    """Fill in the replicates that are not done, and give the rows of each finished batch.

    The next step runs while the host collects and writes. Another thread starts it, since that can take as long as
    the step itself, as it does on a GPU if a loop has no fixed length.
    """
    from tqdm import tqdm

    def steps_of(program: Program) -> Iterator[tuple[Program, np.ndarray]]:
        blocks, devices = program.blocks_of(*np.nonzero(~done[program.points])), len(program.devices)
        return ((program, blocks[at : at + devices]) for at in range(0, len(blocks), devices))

    def start(program: Program, blocks: np.ndarray, x64: bool = jax.enable_x64.value) -> dict[str, Array]:
        with jax.enable_x64(x64):  # which holds for one thread
            return program.start(blocks)

    steps, ahead = itertools.tee(itertools.chain.from_iterable(map(steps_of, programs)))
    starter = ThreadPoolExecutor(1)
    started = (starter.submit(start, *step) for step in ahead)
    running, batch, count, since = next(started, None), [], 0, time.monotonic()
    quiet = None if jax.process_index() == 0 else True  # None: only on a terminal
    with contextlib.ExitStack() as stack:
        stack.callback(starter.shutdown, wait=False)  # so that neither Ctrl-C nor an error waits for a step
        total = int((~done).sum())
        bar = stack.enter_context(tqdm(total=total, unit=" replicates", delay=PATIENCE, leave=False, disable=quiet))
        for program, blocks in steps:
            assert running is not None
            if program.shared:  # every process must launch its programs, and this gather, in the same order
                found, running = program.collect(running.result()), next(started, None)
            else:
                step, running = running.result(), next(started, None)
                found = program.collect(step)
            own, index = program.rows(blocks)
            rows, kept = program.points[own] * done.shape[1] + index, np.flatnonzero(index < done.shape[1])
            kept = kept[~done.ravel()[rows[kept]]]
            for name, value in values.items():
                value[rows[kept]] = found[name][kept]
            batch.append(rows[kept])
            count += len(kept)
            bar.update(len(kept))
            if running is None or (count >= size if size else time.monotonic() - since >= SECONDS_PER_BATCH):
                yield np.concatenate(batch)
                batch, count, since = [], 0, time.monotonic()


def _agree(*plan: Any) -> None:
    """Stop unless every process is about to do the same work. None writes before all have read."""
    digest = np.frombuffer(hashlib.sha256(repr(plan).encode()).digest(), np.uint8)
    if np.any(multihost_utils.process_allgather(digest) != digest):
        raise InputError("The processes differ. Give each the same study, and a checkpoint folder that all can read.")


def _warn_of_missing_codes(program: Program) -> None:
    for jitted, (call, owner, roles) in _CODES.items():
        missing = [role for role in roles if not any(tables.has_role(name, role) for name in program.layout)]
        if missing and program.calls(jitted):
            listed = " and ".join(f'"{role}": {owner}.{role}' for role in missing)
            warn(f"The function calls {call}, so return {listed} too, or trouble goes uncounted.")


def _checked(key: Array, function: Any, settings: Any, grid: Any, checkpoint: Any, memory: Any) -> tuple[Array, Grid]:
    """Check the arguments, and give the key as a typed key, and the points."""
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
    points = Grid.of(function, settings, grid)
    try:
        inspect.signature(function).bind(key, **points.settings[0])
    except TypeError as error:
        raise InputError(f"The function cannot take a key and these settings: {error}.") from None
    if not isinstance(checkpoint, str | os.PathLike | None) or checkpoint == "":
        raise InputError(f"checkpoint must be the path of a folder, or None; got {checkpoint!r}.")
    if memory is not None and not (isinstance(memory, int | float | np.number) and memory > 0):
        raise InputError(f"memory must be a number of bytes above 0; got {memory!r}.")
    return jax.random.wrap_key_data(key) if key.dtype == np.uint32 else key, points


def _checked_width(width: Any, replicates: int) -> int:
    """A step computes all its rows, wanted or not, so one far wider than the study would seem to hang."""
    checked = whole(width, "width", most=_MOST)
    if checked > (most := max(ACCELERATOR_WIDTH, 2 * replicates - 1)):
        raise InputError(
            f"width must be at most {most:,} for {replicates:,} replicates; got {checked:,}. Lower it, or leave it out."
        )
    return checked
