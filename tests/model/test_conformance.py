"""What every part must satisfy. A new part needs only a line in `cases.py`."""

import inspect
import types
import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import recjax as rj
from recjax.engine.host import prepared
from recjax.model import flatten, parts_of, positions_of, values_at
from recjax.model.part import Part
from tests.model.cases import CASES, LINE, PLANE
from tests.oracle import Oracle

pytestmark = pytest.mark.filterwarnings("error::recjax.RecjaxWarning")

START, END = 2.0, 14.0
LONG = 400.0


@pytest.fixture(scope="module", params=CASES)
def case(request):
    """Arbitrary events with ties, history and events on the edges; and a long simulation."""
    model, oracle = CASES[request.param]
    random = np.random.default_rng(1)
    times = random.uniform(0, END, 70)
    times = np.sort([*times, *times[:6], START, END])
    extras = {"marks": 3 + random.exponential(0.5, len(times))} if model.marks else {}
    if model.space:
        extras["locations"] = random.uniform(*np.transpose(oracle.region), (len(times), model.space.dimensions))
        extras["locations"][-5] = np.transpose(oracle.region)[0]
    events = rj.Events.from_times(times, 0.0, END, **extras).window(START)
    events = prepared(events)  # the shapes that declustering uses, so that the two share compiled code
    simulated = rj.simulate(jax.random.key(0), model, LONG)
    return types.SimpleNamespace(
        model=model, oracle=oracle.observe(times, **extras), events=events, simulated=simulated
    )


def test_the_map_from_a_vector_is_the_same_on_the_host(case):
    mapping = rj.unconstrain(case.model)
    x = np.random.default_rng(0).normal(size=len(mapping.names))
    values, slopes = jax.jvp(lambda x: flatten(mapping.to_model(x)), (x,), (np.ones_like(x),))
    found = values_at(mapping, x)
    np.testing.assert_allclose(found[0], values, rtol=1e-13)
    np.testing.assert_allclose(found[1], slopes[positions_of(mapping)], rtol=1e-13)


def test_the_cases_use_every_part():
    used = {type(part) for model, _ in CASES.values() for part in parts_of(model).values()}
    bases = {base for kind in Part.registry.values() for base in kind.__mro__[1:]}
    modules = (rj.backgrounds, rj.productivities, rj.kernels, rj.spatial)
    public = {
        kind for module in modules for _, kind in inspect.getmembers(module, inspect.isclass) if issubclass(kind, Part)
    }
    assert public - bases <= used


def test_likelihood_against_brute_force_and_gradient_against_differences(case):
    mapping = rj.unconstrain(case.model)
    x = mapping.to_vector()
    function = jax.jit(jax.value_and_grad(lambda x: rj.log_likelihood(mapping.to_model(x), case.events)))
    value, gradient = function(x)
    assert value == pytest.approx(case.oracle.log_likelihood(START, END), rel=1e-9)
    differences = [(function(x + step)[0] - function(x - step)[0]) / 2e-5 for step in 1e-5 * np.eye(len(x))]
    np.testing.assert_allclose(gradient, differences, rtol=1e-6, atol=1e-6)


def test_intensity_and_compensator_against_quadrature(case):
    oracle, times = case.oracle, np.array([END, START, 2.7, case.events.times[20], 9.3])
    np.testing.assert_allclose(
        rj.intensity(case.model, case.events, times), [oracle.total_intensity(time) for time in times], rtol=1e-8
    )
    expected = [oracle.quadrature(oracle.total_intensity, START, time) for time in times[1:4]]
    np.testing.assert_allclose(rj.compensator(case.model, case.events, times)[1:4], expected, rtol=1e-8, atol=1e-9)


def test_declustering_against_brute_force(case):
    oracle, found = case.oracle, rj.decluster(case.model, case.events)
    scored = np.flatnonzero(oracle.times >= START)
    places = [None if oracle.locations is None else oracle.locations[row] for row in scored]
    shares = np.array(
        [oracle.contributions(oracle.times[j], at) / oracle.rates[j] for j, at in zip(scored, places, strict=True)]
    )
    table = np.array([found.infectors(event) for event in range(len(scored))])
    np.testing.assert_allclose(table, shares[:, scored], atol=1e-9)
    np.testing.assert_allclose(found.background + found.history + table.sum(axis=1), 1, atol=1e-9)
    np.testing.assert_allclose(found.sparse(0.01).toarray(), table * (table >= 0.01), atol=1e-12)
    np.testing.assert_allclose(found.most_likely()[1], table.max(axis=1), atol=1e-12)


def test_its_simulation_has_clean_residuals(case):
    assert rj.rescale(case.model, case.simulated).p_value > 1e-4
    if case.model.space:
        thinned = rj.superthin(jax.random.key(1), case.model, case.simulated)
        assert min(thinned.p_value, thinned.spatial_p_value) > 1e-4


def test_it_traces_with_concrete_arrays_closed_over(case):
    model, key = jax.device_put(case.model), jax.random.key(0)
    assert jax.eval_shape(lambda: rj.log_likelihood(model, case.simulated)).shape == ()
    assert jax.eval_shape(lambda: rj.simulate_totals(key, case.model, [20.0], 2)).shape == (2, 1)


@pytest.mark.slow
def test_recovery_from_its_own_simulation_and_a_round_trip(case, tmp_path):
    mapping = rj.unconstrain(case.model)
    start = mapping.to_model(mapping.to_vector() + 0.3)
    if isinstance(case.model.kernel, rj.kernels.TaperedOmori):  # with p below 1, c may go to 0
        warnings.filterwarnings("ignore", "c is not identified")
    fit = rj.fit(case.simulated, start)
    assert fit.converged
    error = np.asarray(mapping.to_vector(fit.model) - mapping.to_vector())
    assert error @ np.linalg.solve(fit.maximum.estimate.covariance, error) < stats.chi2(len(error)).isf(1e-4)
    assert fit.integral_ratio == pytest.approx(
        1, abs=0.02 if "levels" in case.model.params else 1e-5
    )  # knots are fixed
    fit.save(tmp_path / "fit.json")
    loaded = rj.Fit.load(tmp_path / "fit.json")
    assert loaded.summary() == fit.summary()
    assert jax.tree.structure(loaded.model) == jax.tree.structure(fit.model)
    jax.tree.map(np.testing.assert_array_equal, loaded.model, fit.model)


@pytest.mark.parametrize(
    ("space", "spread"),
    [
        (rj.spatial.Gaussian(0.3, region=LINE), stats.norm(scale=0.3).pdf),
        (rj.spatial.Exponential(3.0, region=LINE), stats.laplace(scale=1 / 3).pdf),
        (rj.spatial.PowerLaw(0.1, 0.9, region=LINE), stats.t(0.8, scale=0.1 / np.sqrt(0.8)).pdf),
        (rj.spatial.PowerLaw(0.5, 30.0, region=LINE), stats.t(59, scale=0.5 / np.sqrt(59)).pdf),
        (rj.spatial.Uniform(region=PLANE), lambda r: 0 * r + 0.5),
        (rj.spatial.Gaussian(0.4, region=PLANE), lambda r: np.exp(-(r**2) / 0.32) / (0.32 * np.pi)),
        (rj.spatial.Exponential(3.0, region=PLANE), lambda r: 9 / (2 * np.pi) * np.exp(-3 * r)),
        (rj.spatial.PowerLaw(0.2, 1.5, region=PLANE), lambda r: 0.1 / np.pi * (r**2 + 0.04) ** -1.5),
    ],
)
def test_each_spatial_kernel_in_each_dimension(space, spread):
    oracle = Oracle(None, None, None, spread=spread, region=space.region.tolist())
    places = space.region[:, 0] + np.outer([0.0, 1e-7, 0.03, 0.5], np.diff(space.region).ravel())
    np.testing.assert_allclose(space.density(places), spread(np.linalg.norm(places, axis=1)), rtol=1e-12)
    masses = [oracle.mass(place) for place in places]
    np.testing.assert_allclose(jax.jit(space.mass)(places), masses, rtol=1e-8)
    draws = jax.jit(jax.vmap(lambda key: space.sample(key, places[2])))(jax.random.split(jax.random.key(0), 40_000))
    assert np.mean(space.contains(draws)) == pytest.approx(masses[2], abs=4 * 0.5 / 200)
