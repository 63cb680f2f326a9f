import inspect
import io
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import recjax as rj
from recjax.job.tuning import cache_folder

LINE_LIST = """name;source;time;x;size
Cy;Al;3,5;1;2
Al;;1,5;1;2
Ed;Di;5,5;2;2
Di;Cy;4,5;2;
Bo;Al;3,5;1;2
Fay;Bo;6,5;3;2
"""


@pytest.mark.parametrize(
    ("group", "function", "others"),
    [
        ("data", rj.read, {"source", "path", "jitter", "id", "infector"}),
        ("fit", rj.fit, {"data", "model", "optimizer", "seed"}),
    ],
)
def test_every_keyword_has_a_key(job, group, function, others):
    assert set(job().config[group]) ^ set(inspect.signature(function).parameters) == others


@pytest.mark.filterwarnings("ignore::recjax.RecjaxWarning")
def test_infectors_follow_the_rows_through_sorting_and_dropping(job):
    Path("cases.csv").write_text(LINE_LIST)
    run = job("data.path=cases.csv", "data.time=time", "data.marks=size", "data.id=name", "data.infector=source")
    assert run.infectors(run.data()).tolist() == [-1, 0, 0, -1, 2]  # Al, Cy, Bo, Ed, Fay; Di has no mark
    run = run.changed("data.id=x")
    with pytest.raises(rj.InputError, match="each case once"):
        run.infectors(run.data())


def test_jitter_parts_shared_places_and_says_so(job):
    Path("cases.csv").write_text(LINE_LIST)
    run = job("data.path=cases.csv", "data.time=time", "data.x=x", "data.jitter=0.1")
    with pytest.warns(rj.RecjaxWarning, match="tied"):
        places = run.data().locations[:, 0]
    assert len(set(places)) == 6
    np.testing.assert_allclose(places, [1, 1, 1, 2, 2, 3], atol=0.1)
    assert "up to 0.1" in run.notes[-1]


def test_the_librarys_keywords_are_spelled_as_options(job):
    spelled = job().as_options("Set end= or time={end: week}; data.x= and 'y=1' stay.", "data")
    assert spelled == "Set data.end= or 'data.time={end: week}'; data.x= and 'y=1' stay."
    assert job().as_options('Use method="filter".', "fit") == "Use fit.method=filter."


def test_a_terminal_sees_the_bar_while_the_work_blocks(job, monkeypatch):
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda self: True})()
    monkeypatch.setattr(sys, "stderr", terminal)
    with job().progress("Fits", 4) as bar:
        bar.update()
        for _ in range(600):
            if terminal.getvalue():
                break
            time.sleep(0.05)
    assert "Fits:  25%" in terminal.getvalue()


def test_the_cache_is_used_only_if_private(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache_folder() == tmp_path / "recjax"
    (tmp_path / "recjax").chmod(0o777)
    assert cache_folder() is None
