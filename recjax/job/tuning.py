"""JAX's process-wide settings, which the command may change and the library may not."""

import contextlib
import functools
import importlib
import os
import stat
from pathlib import Path
from typing import Any

import jax

from recjax.errors import InputError
from recjax.job import Job

# Before JAX 0.12, a CPU loop with a large body is ten times slower without this.
_LOOP_FLAG = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"
# LLVM then takes twice as long over a filter of many groups and streams, unless it unrolls no loops.
_NOT_UNROLLED = ",xla_cpu_disable_loop_unrolling=true"


def prepare(job: Job, own_process: bool) -> None:
    """Set JAX up without starting its backend, so that an experiment can still join a cluster."""
    jax.config.update("jax_enable_x64", True)
    _split_cpu(job)
    if not own_process:
        return
    flags = os.environ.get("XLA_FLAGS", "")
    if jax.__version_info__ < (0, 12) and "xla_backend_extra_options" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {_LOOP_FLAG}{_NOT_UNROLLED * bool(job.config.get('hub'))}".strip()
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := cache_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    _heal_cache()


def cache_folder() -> Path | None:
    """The user's own folder for compiled code; None if there is none, or if others could put code in it."""
    with contextlib.suppress(OSError, RuntimeError):
        base = Path(os.environ.get("XDG_CACHE_HOME", ""))
        folder = (base if base.is_absolute() else Path.home() / ".cache") / "recjax"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
        if os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)):
            return folder
    return None


@functools.cache
def _heal_cache() -> None:
    """Have an entry that cannot be read deleted, so that JAX writes it again.

    JAX neither writes entries atomically nor overwrites them, so one that a killed job cut short would warn for ever.
    It has no public hook for this. If the private one moves, the warnings come back and nothing else changes.
    """
    try:
        cache: Any = importlib.import_module("jax._src.compilation_cache")
        read = cache.get_executable_and_time
    except (ImportError, AttributeError):
        return

    def read_or_delete(cache_key: str, *arguments: Any, **keywords: Any) -> Any:
        try:
            return read(cache_key, *arguments, **keywords)
        except Exception:
            with contextlib.suppress(OSError):
                Path(jax.config.values["jax_compilation_cache_dir"], f"{cache_key}-cache").unlink()
                return None, None
            raise

    cache.get_executable_and_time = read_or_delete


def _split_cpu(job: Job) -> None:
    if job.config.devices is None:
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    count = cores if job.config.devices == "all" else job.number("devices", whole=True, least=1, most=1024)
    try:
        jax.config.update("jax_num_cpu_devices", count)
    except RuntimeError:  # the backend has started, in an earlier run of this process
        if job.config.devices not in ("all", len(jax.local_devices(backend="cpu"))):
            raise InputError("devices cannot change within one process. Run one command for each number.") from None
