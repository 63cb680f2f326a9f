import jax
import numpy as np
import pytest
from scipy import optimize

import recjax as rj
from recjax.fitting.events.coupled import CoupledObjective
from recjax.fitting.objective import Method
from tests.groups import KAPPA, MODELS, THREE

TRUTH = THREE.with_params(beta=1.0)


def named(events, scale=1.0, names=("a", "b", "c")):
    labels = np.array(list("abc"))[np.asarray(events.group)[: events.total]]
    return rj.Events.from_times(scale * events.to_numpy(), end=scale * float(events.end), group=labels, groups=names)


@pytest.fixture(scope="module")
def events():
    return named(rj.simulate(jax.random.key(0), TRUTH, 1000.0))


@pytest.fixture(scope="module")
def fit(events):
    return rj.fit(events)


def test_the_default_fit_is_the_bounded_maximum_that_scipy_finds(events, fit):
    def loss(x):
        return -rj.log_likelihood(rj.coupled(x[:3], x[3:12].reshape(3, 3), x[12], x[13]), events)

    start, bounds = np.append(np.full(12, 0.3), [1, 1]), [(1e-9, None)] * 13 + [(None, None)]
    found = optimize.minimize(jax.jit(jax.value_and_grad(loss)), start, jac=True, bounds=bounds, tol=1e-13)
    assert (fit.converged, fit.warnings, fit.groups) == (True, (), ("a", "b", "c"))
    assert fit.log_likelihood == pytest.approx(-found.fun, abs=1e-5)
    np.testing.assert_allclose(list(fit.params.values()), found.x, atol=2e-3)
    # A link that rests on its boundary still has a slope, whose square adds to the information.
    errors = np.sqrt(np.diag(np.linalg.inv(jax.jit(jax.hessian(loss))(found.x) + np.diag(found.jac**2))))
    np.testing.assert_allclose(list(fit.stderr.values()), errors, rtol=0.03)
    assert fit.hawkes_test.p_value < 1e-6
    assert fit.integral_ratio == pytest.approx(1, abs=1e-4)


def test_a_link_of_zero_gets_an_interval_from_zero(fit):
    for name in ("kappa[0,2]", "kappa[2,0]"):
        low, high = fit.intervals()[name]
        assert low == 0 < high < 0.15
    low, high = fit.profile_interval("kappa[0,2]")
    assert low == 0 < high < 1.2 * fit.intervals()["kappa[0,2]"][1]
    assert "kappa(a → c)" in fit.summary()


def test_shares_agree_with_who_infected_whom(events, fit):
    found, indicator = rj.decluster(fit.model, events), np.eye(3)[events.group]
    flows = np.vstack([(indicator.T @ (found.sparse(1e-9) @ indicator)).T, found.background @ indicator])
    np.testing.assert_allclose(fit.details["shares"], flows / indicator.sum(axis=0), atol=0.02)


def test_the_unit_of_time_changes_nothing(events, fit):
    other = rj.fit(named(events, 86400.0))
    assert other.log_likelihood + events.total * np.log(86400) == pytest.approx(fit.log_likelihood, abs=1e-5)
    assert (other.converged, other.unidentified) == (True, ())


@pytest.mark.slow
def test_the_cheap_search_of_large_problems_ends_at_the_same_place(events, fit, monkeypatch):
    monkeypatch.setattr(CoupledObjective, "method", lambda _: Method(tolerance=1e-3, bfgs_steps=10))
    other = rj.fit(events, max_iterations=199, model=rj.coupled(np.ones(3), np.ones((3, 3)), 1.0, [1.0, 1.0, 1.0]))
    assert other.converged
    assert 0 <= other.log_likelihood - fit.log_likelihood < 7  # two more parameters, which the truth does not need
    assert other.hawkes_test.hawkes_log_likelihood == pytest.approx(fit.hawkes_test.hawkes_log_likelihood, abs=0.01)


@pytest.mark.slow
def test_structural_zeros_and_sparsity(events, fit):
    masked = rj.fit(events, rj.coupled(np.ones(3), rj.couplings.Matrix(np.ones((3, 3)), allowed=KAPPA > 0), 1.0))
    assert (masked.params["kappa[0,2]"], masked.n_parameters) == (0, fit.n_parameters - 2)
    with pytest.warns(rj.RecjaxWarning, match="sparsity"):
        sparse = rj.fit(events, rj.coupled(np.ones(3), rj.couplings.Matrix(np.ones((3, 3)), sparsity=30.0), 1.0))
    np.testing.assert_array_equal(sparse.model.params["kappa"] > 1e-6, KAPPA > 0)
    assert sparse.log_likelihood == pytest.approx(float(rj.log_likelihood(sparse.model, events)), abs=1e-4)


@pytest.mark.slow
def test_an_empty_group_is_named_and_changes_nothing_else(events, fit):
    with pytest.warns(rj.RecjaxWarning) as caught:
        other = rj.fit(named(events, names=tuple("abcd")))
    assert "no case in d" in str(caught[0].message)
    assert other.converged
    assert other.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-4)
    assert "kappa[3,0]" in other.unidentified
    assert other.intervals()["mu[3]"] == (0, pytest.approx(1.96 / 1000, rel=0.05))  # the likelihood ratio gives 1.92
    assert np.isnan(np.array(other.details["shares"])[:, 3]).all()
    assert "kappa[0,0]" not in other.unidentified


def test_a_loaded_fit_forecasts_groups_by_name(events, fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    loaded, key = rj.Fit.load(tmp_path / "fit.json"), jax.random.key(0)
    ahead = rj.forecast(key, loaded, named(events, names=("c", "a", "b")), horizon=2, period=50.0, paths=200)
    assert (ahead.samples.shape, ahead.groups, loaded.summary()) == ((200, 2, 3), fit.groups, fit.summary())
    np.testing.assert_allclose(ahead.mean[1] / 50, TRUTH.params["mu"] + KAPPA.sum(axis=0), rtol=0.15)
    assert ahead.to_frame()["group"].tolist() == list("aabbcc")


@pytest.mark.slow
def test_a_structured_coupling_with_other_parts_is_recovered():
    truth = MODELS["gravity, season, Erlang, marks"]
    fit = rj.fit(rj.simulate(jax.random.key(0), truth, 1500.0), truth.with_params(kappa=[0.1] * 3, decay=0.5))
    error = rj.unconstrain(fit.model).to_vector() - rj.unconstrain(truth).to_vector()
    assert fit.converged
    assert np.all(np.abs(error) < 4 * np.sqrt(np.diag(fit.maximum.estimate.covariance)))
