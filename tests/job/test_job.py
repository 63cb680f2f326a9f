import inspect
import io
import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import recjax as rj
from recjax.experiments.shared.studies import Runner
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


COMPILE = """
import types, jax, omegaconf
from recjax.job import tuning

tuning.prepare(types.SimpleNamespace(config=omegaconf.DictConfig({"devices": None})), own_process=True)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("/cache_hits")))
print([int(jax.jit(lambda x: x * factor)(1)) for factor in (2, 3, 4, 5)], sum(hits))
"""


@pytest.mark.parametrize("variable", ["XDG_CACHE_HOME", "JAX_COMPILATION_CACHE_DIR"])
def test_damaged_cache_entries_are_replaced_and_the_others_kept(tmp_path, variable):
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name} | {variable: str(tmp_path)}

    def hits():
        done = subprocess.run([sys.executable, "-c", COMPILE], capture_output=True, text=True, env=environment)
        assert (done.returncode, done.stdout[:12], "cache" in done.stderr) == (0, "[2, 3, 4, 5]", False), done.stderr
        return int(done.stdout[12:])

    assert hits() == 0
    cut, empty, zeroed, _ = tmp_path.rglob("*-cache")
    cut.write_bytes(cut.read_bytes()[:-100])
    empty.write_bytes(b"")
    zeroed.write_bytes(bytes(zeroed.stat().st_size))
    assert [hits(), hits()] == [1, 4]


@pytest.mark.parametrize(
    ("overrides", "backend", "warns"),
    [
        (["scale=large"], "cpu", True),
        (["scale=large"], "gpu", False),
        (["scale=large", "scale.accelerator=false"], "cpu", False),
        ([], "cpu", False),
    ],
)
def test_a_large_run_on_the_cpu_says_so_before_any_work(job, monkeypatch, capsys, recwarn, overrides, backend, warns):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    Runner(job("experiment=lln", *overrides))
    assert ("running on the CPU" in capsys.readouterr().err) == warns
    assert any("running on the CPU" in str(warning.message) for warning in recwarn) == warns
