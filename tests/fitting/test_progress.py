"""What a long fit shows, and where."""

import io
import re
import sys
import threading

import jax
import numpy as np
import pytest

import recjax as rj
from recjax.fitting import progress

pytestmark = pytest.mark.filterwarnings("ignore::recjax.RecjaxWarning")

FREE = np.ones(2, bool)


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.changed = threading.Condition()

    def isatty(self):
        return True

    def write(self, text):
        with self.changed:
            self.changed.notify_all()
            return super().write(text)

    def shows(self, text):
        with self.changed:
            return self.changed.wait_for(lambda: text in self.getvalue(), 20.0)


@pytest.fixture
def stderr(monkeypatch):
    """Replaces it, which pytest allows only within the test. Every fit then counts as long."""
    monkeypatch.setattr(progress, "PATIENCE", 0.01)
    monkeypatch.setattr(progress, "_REDRAW", 0.01)
    return lambda stream: monkeypatch.setattr(sys, "stderr", stream) or stream


def test_a_fit_shows_its_steps_and_then_clears_the_line(stderr, monkeypatch, places):
    terminal, step = stderr(Terminal()), progress.step

    def seen(value, free):
        step(value, free)
        assert value == -np.inf or terminal.shows(f"log density {value:,.1f}")

    monkeypatch.setattr(progress, "step", seen)
    rj.fit(places, max_iterations=1)
    *_, last, blank, end = terminal.getvalue().split("\r")
    assert re.search(r"renewal model, step \d+, log density", terminal.getvalue())
    assert (last[:8], blank.strip(), end) == ("Fitting:", "", "")


def test_a_fit_uses_the_bar_that_is_open_and_leaves_it_as_it_was(stderr):
    terminal = stderr(Terminal())
    with progress.ticking("Models", 4, 0.01) as bar:
        with progress.fitting():
            progress.step(-1234.5, np.array([True, False]))
            assert terminal.shows("step 1, log density -1,234.5 at alpha = 0")
        progress.step(-1.0, FREE)
        assert not bar.postfix
    assert "Fitting" not in terminal.getvalue()


@pytest.mark.parametrize("stream", [io.StringIO(), None])
def test_without_a_terminal_there_is_no_bar(stderr, monkeypatch, stream):
    stderr(stream)
    monkeypatch.setattr(progress, "ticking", lambda *_: pytest.fail("a bar was opened"))
    with progress.fitting():
        progress.stage("first")
        progress.step(-1.0, FREE)


def test_a_short_fit_writes_nothing_and_a_trace_gains_nothing(stderr, monkeypatch):
    terminal = stderr(Terminal())
    monkeypatch.setattr(progress, "PATIENCE", 1e6)
    with progress.fitting():
        progress.step(-1.0, FREE)
        assert not jax.make_jaxpr(lambda value: progress.step(value, FREE))(-1.0).eqns
    assert not terminal.getvalue()
