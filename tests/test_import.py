"""What importing recjax may and may not do, and which way its own imports point."""

import ast
import graphlib
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import recjax

LAYERS = [
    "core",
    "codegen",
    "data",
    "reading",
    "model",
    "engine",
    "simulation",
    "fitting",
    "checks",
    "forecasting",
    "studies",
    "report",
    "job",
]
# The renewal model spans two layers: these modules are an engine, and its others part of the fitting.
RENEWAL_ENGINE = {"latent", "belief", "model", "observation", "update", "filter", "delays", "development", "backlogs"}
ROOT = Path(__file__).parent.parent
NAMED_TUPLE = {"_replace", "_asdict", "_fields", "_make"}  # public in Python, and our pytrees follow suit
OF_LIBRARIES = {"_check_help", "_target_"}  # argparse's and Hydra's

CHECK = """
import os, sys, jax
before = dict(jax.config.values), dict(os.environ)
import recjax
assert (dict(jax.config.values), dict(os.environ)) == before
loaded = {"hydra", "matplotlib", "pandas", "optax", "numpyro", "blackjax"} & set(sys.modules)
assert not loaded, loaded
events = recjax.Events.from_times(range(1, 40_000), 0.0, 40_000.0)
recjax.Events.stack([events, events.window(end=20_000.0).pad(9_000 * 3)])
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
"""


def test_import_changes_no_setting_and_loads_nothing_heavy():
    done = subprocess.run([sys.executable, "-c", CHECK], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_types_are_shipped():
    assert Path(recjax.__file__).with_name("py.typed").exists()


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def rank(name):
    _, folder, module, *_ = *name.split("."), "", ""
    if folder == "renewal":
        folder = "engine" if module in RENEWAL_ENGINE else "fitting"
    return LAYERS.index(folder) if name.startswith("recjax.") and folder in LAYERS else -1


def test_imports_point_one_way():
    folders = {path.parent.name for path in ROOT.glob("recjax/*/__init__.py")} - {"configs", "experiments"}
    assert folders == {*LAYERS, "renewal"}
    for folder in folders:
        for path in (ROOT / "recjax" / folder).rglob("*.py"):
            own = rank(f"recjax.{folder}.{path.stem}")
            assert not [name for name in imported(ast.parse(path.read_bytes())) if rank(name) > own], path


def check_for_circles(sources):
    """Raise a `CycleError` that lists one. Imports in a function or under TYPE_CHECKING count like any other."""

    def module_of(name):
        return name if name in sources or not name else module_of(name.rpartition(".")[0])

    graph = {module: set(map(module_of, imported(ast.parse(source)))) for module, source in sources.items()}
    graphlib.TopologicalSorter(graph).prepare()


def test_no_modules_import_each_other_in_a_circle():
    with pytest.raises(graphlib.CycleError):
        check_for_circles({"p": "from p import a", "p.a": "if TYPE_CHECKING:\n    from p import Name"})
    sources = {}
    for folder, package in (("recjax", "recjax"), ("experiments", "recjax.experiments"), ("benchmarks", "benchmarks")):
        for path in (ROOT / folder).rglob("*.py"):
            steps = path.relative_to(ROOT / folder).with_suffix("").parts
            sources[".".join([package, *steps]).removesuffix(".__init__")] = path.read_bytes()
    check_for_circles(sources)


def borrowed(source):
    """The underscore names that a module uses and does not define."""
    tree = ast.parse(source)
    nodes = list(ast.walk(tree))
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)} | NAMED_TUPLE | OF_LIBRARIES
    own |= {node.target.id for node in nodes if isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name)}
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    own |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self"}
    used = {node.attr for node in attributes} - own
    used |= {step for name in imported(tree) for step in name.split(".")}
    return {name for name in used if name.startswith("_") and not name.endswith("__")}


def test_no_module_uses_anothers_underscore_names():
    assert borrowed("from a._b import _c\nx._d(y._replace())") == {"_b", "_c", "_d"}
    for folder in ("recjax", "experiments", "benchmarks", "examples"):
        for path in (ROOT / folder).rglob("*.py"):
            assert not borrowed(path.read_bytes()), path


def test_the_wheel_lists_every_folder():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]["packages"]
    assert {".".join(path.parent.relative_to(ROOT).parts) for path in ROOT.glob("recjax/**/__init__.py")} <= set(listed)
