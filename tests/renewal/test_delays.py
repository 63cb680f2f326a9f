"""The share of each count that is in, against the delays that made the triangles."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import recjax as rj
from recjax.renewal.delays import findings, simulated_reports, with_completeness
from tests.renewal.cases import late, triangle

PLAIN = rj.recursive(1.0, 1.0, 1.0)
DAILY = PLAIN._replace(reporting=rj.Reporting(weekdays=np.zeros(7), day=1.0))
CHANCES = np.array([0.3, 0.3, 0.2, 0.15, 0.05])


def completeness(counts, model=PLAIN):
    return np.asarray(with_completeness(model, counts).completeness)


def shares(counts, model=PLAIN):
    return completeness(counts, model)[:, 0]


def variance(counts, model=PLAIN):
    found = completeness(counts, model)
    return found[:, 1] + found[:, 2] ** 2


def arrivals(final, chances=CHANCES, seed=0):
    """The cases that each report adds, and the number of that report."""
    added = np.moveaxis(np.random.default_rng(seed).multinomial(final, chances), -1, 1)
    return added, np.indices(added.shape)[:2].sum(axis=0)


@pytest.mark.parametrize("growth", [-0.15, 0.0, 0.15])
@pytest.mark.parametrize("parts", [[1, 9], [9, 1, 1], [2, 7, 1, 8, 3, 5]])
def test_exact_proportions_are_found_whatever_the_growth(parts, growth):
    cumulative = np.cumsum(parts) / np.sum(parts)
    counts = triangle(np.round(1e8 * np.exp(growth * np.arange(30))[:, None] * cumulative))
    np.testing.assert_allclose(shares(counts)[::-1], np.pad(cumulative, (0, 30 - len(parts)), "edge"), rtol=1e-5)


def test_complete_periods_are_exactly_so():
    found = completeness(late(np.full(40, 500), CHANCES))
    np.testing.assert_array_equal(found[:30], np.tile([1.0, 0.0, 0.0, 0.0], (30, 1)))
    np.testing.assert_array_equal(found[:, 3], 0.0)


def test_downward_corrections_give_shares_above_one():
    found = completeness(triangle(np.tile([1200.0, 1100.0, 1000.0], (30, 1))))
    np.testing.assert_allclose(found[-3:, [0, 3]], [[1.0, 0.0], [1.1, 0.1], [1.2, 0.2]], atol=1e-3)


def test_a_pause_changes_neither_the_delay_nor_the_last_report_before_it():
    reports = np.tile(np.round(1000 * CHANCES.cumsum()), (40, 1))
    period, delay = np.indices(reports.shape)
    for pause in (33, 34, 39):
        reports = np.where(period + delay == pause, np.pad(reports, [(0, 0), (1, 0)])[:, :-1], reports)
    found = with_completeness(PLAIN, triangle(reports))
    np.testing.assert_allclose(found.completeness[-5:, 0], [0.95, 0.8, 0.6, 0.3, 0.0], atol=1e-3)
    assert np.isnan(found.values[-1])


def test_a_pause_that_has_caught_up_is_over():
    reports = arrivals(np.full(40, 1000))[0].cumsum(axis=1)
    period, delay = np.indices(reports.shape)
    for pause in (36, 37, 38):
        reports = np.where(period + delay == pause, np.pad(reports, [(0, 0), (1, 0)])[:, :-1], reports)
    np.testing.assert_allclose(shares(triangle(reports))[-4:], [0.95, 0.8, 0.6, 0.3], atol=0.02)


@pytest.mark.parametrize("model", [PLAIN, DAILY])
def test_a_long_silence_and_then_one_case_is_a_pause(model):
    added, report = arrivals(np.full(72, 300))
    added[report >= 60] = 0
    added[68, 3] = 1
    found = shares(triangle(added.cumsum(axis=1)), model)
    np.testing.assert_allclose(found[56:], [0.95, 0.8, 0.6, 0.3] + [0.0] * 12, atol=0.02)


@pytest.mark.parametrize("passed", [0.02, 1 / 3, 2 / 3])
def test_a_backlog_is_told_from_a_fall_in_cases(passed):
    added, report = arrivals(np.full(60, 2000))
    slow = triangle(np.where(report > 56, np.random.default_rng(1).binomial(added, passed), added).cumsum(axis=1))
    errors = np.log(slow.values[-5:] / shares(slow)[-5:] / 2000)
    assert np.all(abs(errors) < 2 * np.sqrt(variance(slow)[-5:] + 1 / slow.values[-5:]))
    assert findings(PLAIN, slow).backlog > 0.9
    fallen = late(np.where(np.arange(60) > 56, 2000 * passed, 2000), CHANCES)
    np.testing.assert_allclose(shares(fallen)[-2:], [0.6, 0.3], atol=0.02)


def test_one_group_can_pause_alone():
    added, report = arrivals(np.full((40, 3), 1000))
    added[..., 1][report[..., 1] == 39] = 0
    counts = triangle(added.cumsum(axis=1))
    np.testing.assert_allclose(findings(PLAIN, counts).backlog, [0, 1, 0], atol=0.05)
    np.testing.assert_allclose(shares(counts)[-2], [0.6, 0.3, 0.6], atol=0.02)


def test_a_group_that_skips_revising_keeps_its_first_count():
    added, report = arrivals(np.full((40, 3), 3000), [0.9, 0.07, 0.03])
    added[:, 1:, 1][report[:, 1:, 1] == 39] = 0
    np.testing.assert_allclose(shares(triangle(added.cumsum(axis=1)))[-1], 0.9, atol=0.01)


def test_a_mended_error_is_no_part_of_the_delay():
    reports = np.tile(np.round(1000 * CHANCES.cumsum()), (20, 1))
    reports[15, :2] = 59_000, 60_000
    np.testing.assert_allclose(shares(triangle(reports))[-2], 0.6, atol=0.01)


def test_a_delay_that_has_changed_is_followed():
    chances = np.where(np.arange(80)[:, None] < 50, CHANCES, [0.7, 0.2, 0.1, 0.0, 0.0])
    np.testing.assert_allclose(shares(late(np.full(80, 2000), chances))[-3:], [1.0, 0.9, 0.7], atol=0.02)


@pytest.mark.parametrize("days", [84, 86, 87])
def test_no_reports_at_weekends(days):
    period, delay = np.indices((days, 9))
    chances = np.pad(np.tile(CHANCES, (days, 1)), [(0, 0), (0, 4)])
    for step in range(8):
        closed = (period + delay)[:, step] % 7 >= 5
        chances[closed, step + 1] += chances[closed, step]
        chances[closed, step] = 0
    wanted = chances.cumsum(axis=1)[np.arange(days - 6, days), np.arange(5, -1, -1)]
    np.testing.assert_allclose(shares(late(np.full(days, 3000), chances), DAILY)[-6:], wanted, atol=0.03)


def test_large_groups_keep_their_own_delay_and_an_empty_one_borrows():
    chances = np.array([CHANCES, [0.8, 0.1, 0.1, 0, 0], CHANCES])
    first = shares(late(np.tile([3000, 3000, 0], (60, 1)), chances))[-1]
    np.testing.assert_allclose(first[:2], [0.3, 0.8], atol=0.02)
    assert first[0] < first[2] < first[1]


@pytest.mark.parametrize(("columns", "wanted"), [(1, 1.0), (4, 0.0)])
def test_the_error_of_a_share_is_that_of_the_simulation(columns, wanted):
    """On a typical date, its 90% interval is that of the beta law. It is shared if all groups have the same draw."""
    first = np.random.default_rng(1).beta(40, 40, (300, columns)) * np.ones(4)
    chances = np.stack([first, 1 - first], axis=-1)
    found = np.array([completeness(late(np.full((end, 4), 100_000), chances[:end]))[-1] for end in range(100, 301, 20)])
    total = found[:, 1] + found[:, 2] ** 2
    width = 2 * stats.t.ppf(0.95, 4) * np.sqrt(np.median(total) / 2)
    assert width == pytest.approx(np.ptp(np.log(stats.beta.ppf([0.05, 0.95], 40, 40))), rel=0.2)
    assert np.median(found[:, 2] ** 2 / total) == pytest.approx(wanted, abs=0.2)


def test_a_triangle_with_few_late_cases_is_about_as_sharp_as_chance_allows():
    random = np.random.default_rng(2)
    final = random.poisson(1000 * np.exp(0.1 * random.standard_normal((10, 60)).cumsum(axis=1)))
    excess = [variance(late(each, [0.98, 0.015, 0.005]))[-1] / (0.02 / each[-1]) for each in final]
    assert np.mean(excess) < 1


@pytest.mark.parametrize("reports", [np.zeros((9, 3)), np.ones((1, 1)), np.ones((2, 2)), [[0.0, 0.0, 7.0]] * 9])
@pytest.mark.parametrize("model", [PLAIN, DAILY])
def test_a_bare_triangle_gives_numbers(reports, model):
    assert np.isfinite(completeness(triangle(np.array(reports)), model)).all()


def test_too_few_reports_are_found():
    assert findings(PLAIN, late(np.full(3, 100), CHANCES))[:2] == (3, True)
    assert findings(PLAIN, late(np.full(30, 100), CHANCES))[:2] == (30, False)


def test_a_known_delay_is_integrated_over_each_period_up_to_the_latest_report():
    model = PLAIN._replace(reporting=rj.Reporting(reporting_delay=(6.0, 4.0)))
    law = stats.gamma(2.25, scale=8 / 3)
    found = completeness(rj.Counts.from_bins(7 * np.arange(6), [5] * 5, known_at=31.0), model)
    wanted = [integrate.quad(lambda onset: law.cdf(31 - onset), 7 * t, 7 * t + 7)[0] / 7 for t in range(5)]
    np.testing.assert_allclose(found, np.outer(wanted, [1, 0, 0, 0]), atol=5e-4)


def test_a_trace_and_a_stack_give_what_the_host_does():
    each = [late(np.random.default_rng(seed).poisson(60, (30, 2)), CHANCES) for seed in range(2)]
    stacked = rj.Counts.stack(each)
    wanted = [completeness(counts, DAILY) for counts in each]
    traced = jax.jit(jax.vmap(lambda counts: with_completeness(DAILY, counts).completeness))(stacked)
    np.testing.assert_allclose(traced, wanted, rtol=1e-6, atol=1e-10)
    np.testing.assert_allclose(completeness(stacked, DAILY), wanted)


def test_simulated_reports_are_as_late_as_those_given_or_as_the_known_delay():
    like = late(np.full(40, 1000), CHANCES)
    known = PLAIN._replace(reporting=rj.Reporting(reporting_delay=(1.0, 1.0)))
    exponential = 1 - (1 - np.exp(-1)) * np.exp(-np.arange(5))
    for model, wanted in [(PLAIN, CHANCES.cumsum()), (known, exponential / exponential[-1])]:
        values, reports = jax.device_get(
            jax.jit(simulated_reports)(jax.random.key(0), model, like, np.full((40, 1), 1e3))
        )
        np.testing.assert_array_equal(np.isnan(reports), np.isnan(like.reports))
        np.testing.assert_array_equal(values[-3:, 0], reports[[-3, -2, -1], [2, 1, 0]])
        np.testing.assert_allclose(reports[:35].mean(axis=0) / 1000, wanted, atol=0.02)


@pytest.mark.parametrize("share", [0.7, 1.3])
def test_simulated_reports_vary_as_much_as_those_given(share):
    first = np.random.default_rng(3).normal(share, 0.05, 300)
    like = triangle(np.round(1e5 * np.column_stack([first, np.ones(300)])))
    found = jax.jit(simulated_reports)(jax.random.key(0), PLAIN, like, np.full((300, 1), 1e5))[1][:, 0] / 1e5
    assert found.mean() == pytest.approx(share, abs=0.02)
    assert found.std() == pytest.approx(0.05, rel=0.3)
