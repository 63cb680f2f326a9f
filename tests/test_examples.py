"""The examples and the docs' code run, and show what they say."""

import re
import runpy
from pathlib import Path

import jax
import numpy as np
import pytest

import recjax as rj
from tests.engine.test_likelihood import SMALL_CASES

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(<!-- not run -->\n)?```python\n(.*?)```", re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if "```python" in page.read_text("utf-8")
]

SLOW = {"counts", "extending", "groups", "nowcasting", "posterior", "space", "tutorial"}


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


@pytest.mark.long_running
@pytest.mark.parametrize("name", ["numpyro_nuts", "blackjax_nuts"])
@pytest.mark.slow
def test_the_posterior_agrees_with_maximum_likelihood(name):
    diagnostics = pytest.importorskip("numpyro.diagnostics")
    pytest.importorskip(name.partition("_")[0])
    found = example(name)
    fit = found["fit"]
    for parameter in fit.free:
        draws = np.asarray(found["draws"][parameter])
        size = min(diagnostics.effective_sample_size(draws[None]), len(draws))
        assert size > 200
        # Monte Carlo error, plus a tenth of a standard error for the skew of a finite series.
        assert abs(draws.mean() - fit.params[parameter]) < (4 / np.sqrt(size) + 0.1) * fit.stderr[parameter]
        assert draws.std() == pytest.approx(fit.stderr[parameter], rel=4 / np.sqrt(size))


@pytest.mark.slow
def test_the_posterior_of_counts_holds_the_truth():
    pytest.importorskip("numpyro")
    found = example("numpyro_counts")
    for name, value in found["truth"].items():
        assert abs(found["draws"][name].mean() - value) < 3 * found["draws"][name].std() < 2 * value


@pytest.mark.slow
def test_the_hierarchical_model_recovers_each_region():
    pytest.importorskip("numpyro")
    found = example("hierarchical")
    kappas = np.asarray(found["draws"]["kappas"])
    assert np.all(np.abs(kappas.mean(axis=0) - found["true_kappas"]) < 4 * kappas.std(axis=0))
    assert np.all(kappas.std(axis=0) < 0.25 * found["true_kappas"])


@pytest.mark.slow
def test_the_network_recovers_a_known_productivity():
    found = example("neural_productivity")
    rates = found["intensities"]
    np.testing.assert_allclose(found["learned"].productivity(rates), found["truth"].productivity(rates), rtol=0.1)


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.slow] * (page.stem in SLOW)) for page in PAGES],
    ids=lambda page: page.name,
)
def test_the_code_in_the_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": page.stem}
    for skipped, code in BLOCK.findall(page.read_text("utf-8")):
        compiled = compile(code, str(page), "exec")
        if not skipped:
            exec(compiled, namespace)


@pytest.fixture(scope="module")
def ten_line_scan():
    """The value and gradient of the function with which the model page opens."""
    code, namespace = BLOCK.search((ROOT / "docs" / "model.md").read_text("utf-8"))[2], {}
    assert sum(map(bool, code[code.index("def ") :].splitlines())) == 10
    exec(code, namespace)
    return jax.jit(jax.value_and_grad(namespace["log_likelihood"]))


@pytest.mark.parametrize(("times", "alpha", "exact", "paper", "gradient"), SMALL_CASES)
def test_the_ten_line_scan_gives_the_reference_values(ten_line_scan, times, alpha, exact, paper, gradient):
    value, found = ten_line_scan(np.array([0.7, 0.35, 1.3, alpha]), np.array(times, float), 3.0)
    assert value == pytest.approx(exact, abs=1e-10)
    np.testing.assert_allclose(found, gradient, atol=1e-8)


def test_the_ten_line_scan_is_the_librarys_likelihood(ten_line_scan):
    params = np.array([0.3, 1.5, 0.8, 0.7])
    times = rj.simulate(jax.random.key(0), rj.recursive(*params), end=500.0).to_numpy().round(1)  # with ties
    events = rj.Events.from_times(times, end=500.0)
    expected = jax.value_and_grad(lambda params: rj.log_likelihood(rj.recursive(*params), events))(params)
    np.testing.assert_allclose(np.hstack(ten_line_scan(params, times, 500.0)), np.hstack(expected), rtol=1e-10)


def test_links_between_the_docs_resolve():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
