"""Showing long work on stderr. A fit that is steered from the host adds its state to the innermost bar."""

import contextlib
import dataclasses
import sys
import threading
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np

from recjax.core import Array, is_traced

PATIENCE = 3.0  # seconds before the library shows a bar
_REDRAW = 0.5  # seconds, on a terminal


@dataclasses.dataclass
class _Fit:
    bar: Any
    stage: str = ""
    iterations: int = 0


_bar: ContextVar[Any] = ContextVar("bar", default=None)
_fit: ContextVar[_Fit | None] = ContextVar("fit", default=None)


def on_terminal() -> bool:
    """Whether stderr is one. A program may have replaced or closed it."""
    with contextlib.suppress(AttributeError, ValueError):
        return sys.stderr.isatty()
    return False


@contextlib.contextmanager
def ticking(label: str, total: int | None, delay: float) -> Iterator[Any]:
    """A tqdm bar whose clock runs during compiled work too; without a total, a clock alone.

    It appears after `delay` seconds, and in a log file is redrawn only as often.
    """
    from tqdm import tqdm

    live, done = on_terminal(), threading.Event()
    pause = _REDRAW if live else delay
    with tqdm(
        desc=label,
        total=total,
        leave=False,
        position=None if live else 0,
        delay=delay,
        mininterval=pause / 2,
        miniters=0,
        smoothing=0,
        bar_format=None if total else "{desc}: {elapsed}{postfix}",
    ) as bar:

        def tick() -> None:
            while not done.wait(pause):
                bar.update(0)

        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        outer = _bar.set(bar)
        try:
            yield bar
        finally:
            _bar.reset(outer)
            done.set()
            clock.join()


@contextlib.contextmanager
def fitting() -> Iterator[None]:
    """Around a fit. On a terminal, `stage` and `step` then show on the bar that is open, or on a new one."""
    with contextlib.ExitStack() as stack:
        if on_terminal():
            if (bar := _bar.get()) is None:
                bar = stack.enter_context(ticking("Fitting", None, PATIENCE))
            stack.callback(bar.set_postfix_str, "", refresh=False)
            stack.callback(_fit.reset, _fit.set(_Fit(bar)))
        yield


def stage(name: str) -> None:
    """Name the part of the fit that begins."""
    if fit := _fit.get():
        fit.stage, fit.iterations = f"{name}, ", 0
        fit.bar.set_postfix_str(name, refresh=False)


def step(value: Array, free: Array) -> None:
    """Count an iteration of a search in the `free` entries, which has reached this log density."""
    if (fit := _fit.get()) and not is_traced((value, free)):
        fit.iterations += 1
        if value > -np.inf:
            null = "" if np.all(free) else " at alpha = 0"
            state = f"{fit.stage}step {fit.iterations}, log density {value:,.1f}{null}"
            fit.bar.set_postfix_str(state, refresh=False)
