"""The filter, and the paths that come from it, against a particle filter of the whole model."""

import jax
import numpy as np
import pytest

import recjax as rj
from recjax.engine.host import in_float64
from recjax.renewal.objective import track
from tests.renewal.cases import LINKS, SIZES, grouped, held, weeks
from tests.renewal.particles import filtered, normal_scores

pytestmark = [pytest.mark.filterwarnings("ignore::recjax.RecjaxWarning"), pytest.mark.long_running]

TRANSMISSION = {"drift": 0.05, "persistence": 20.0, "slow_drift": 0.05, "slow_persistence": 100.0}
TRANSMISSION |= {"common_drift": 0.1, "common_persistence": 30.0}
REPORTING = {"unseen": 0.5, "error": 0.1}
JUMPS, OUTLIERS = {"jump_rate": 0.003}, {"stray": 0.02, "shift": 0.005}
STREAM = {"ratio": 0.5, "delay": 3.0, "spread": 0.3, "error": 0.15, "clustering": 0.0}
STREAM = {
    f"stream_{name}": value for name, value in (STREAM | {"drift": 0.1, "persistence": 100.0, "step": 0.03}).items()
}
PERIODS, SERIES = 24, 8
SHARES = np.append(np.ones(PERIODS - 3), [0.9, 0.7, 0.4])
LOADINGS = 0.2 * (1 - SHARES)


def both(first, further):
    return rj.Counts.from_streams({"cases": weeks(first), "visits": weeks(further)})


@pytest.fixture(scope="module", params=[False, True], ids=["smooth", "jumps"])
def rough(request):
    """With jumps the true posterior is a mixture. One normal law stands for it, which costs accuracy."""
    return request.param


@pytest.fixture(scope="module")
def compared(rough):
    """For each simulated series: our periods' scores, R, nowcast and forecast; and the particle filter's."""
    jumps, outliers = ({name: rough * value for name, value in each.items()} for each in (JUMPS, OUTLIERS))
    terms = TRANSMISSION | REPORTING | STREAM | jumps | outliers
    reporting = rj.Reporting(**REPORTING, **outliers, **{name: np.array([value]) for name, value in STREAM.items()})
    model = grouped(reporting, **TRANSMISSION, **jumps)
    late = np.stack([SHARES, 0 * SHARES, LOADINGS, 0 * SHARES], axis=1)[..., None] * np.ones(3)
    found = []
    for seed in range(SERIES):
        random = np.random.default_rng(seed)
        key = jax.random.key(seed)
        whole = jax.device_get(rj.simulate_counts(key, model, both(*np.full((2, PERIODS, 3), 80))))
        first = random.binomial(
            whole.values.astype(int), (SHARES * np.exp(LOADINGS * random.normal())).clip(max=1)[:, None]
        )
        further = whole.stream("visits").values
        counts = both(first, further)._replace(completeness=late, reports=first[:, None] * 1.0)
        fit = held(model, counts) if not seed else fit  # noqa: F821
        now = rj.nowcast(key, fit, counts, periods=1)
        scores = track(in_float64(model), counts).steps.log_probability
        ours = scores, now.reproduction[:, 0], now.samples[:, 0], rj.forecast(key, fit, counts, horizon=1).samples[:, 0]
        found.append((ours, filtered(terms, LINKS, SIZES, first, further, SHARES, LOADINGS)))
    return found


def test_the_scores_are_close_once_the_start_has_faded(compared, rough):
    """Each is of six reports, and about -25. A mean gap of 0.3 is 5% of one report's probability."""
    gaps = np.array([(ours[0] - theirs[0])[4:] for ours, theirs in compared])
    assert np.median(abs(gaps)) < (0.3 if rough else 0.1)
    assert abs(gaps.mean()) < (0.3 if rough else 0.05)


@pytest.mark.parametrize("index", [1, 2, 3], ids=["R", "nowcast", "forecast"])
def test_the_paths_have_the_particles_median_and_interval(compared, rough, index):
    """In standard deviations. With jumps the interval may be wider, and never narrower."""
    gaps = np.array([normal_scores(ours[index], theirs[index]) for ours, theirs in compared])
    low, middle, high = np.median(gaps, axis=(0, 2))
    assert np.median(abs(gaps[:, 1])) < 0.25
    assert abs(middle) < 0.2
    assert -0.2 < min(-low, high) <= max(-low, high) < (0.5 if rough else 0.2)


@pytest.mark.parametrize("index", [1, 2], ids=["R", "nowcast"])
def test_a_path_goes_on_in_the_forecast_as_a_particle_does(compared, index):
    def correlations(found):
        return [np.corrcoef(np.log(found[index][:, k] + 1), np.log(found[3][:, k] + 1))[0, 1] for k in range(3)]

    ours, theirs = (np.median([correlations(pair[side]) for pair in compared]) for side in (0, 1))
    assert theirs > 0.15
    assert ours == pytest.approx(theirs, abs=0.1)
