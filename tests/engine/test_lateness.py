"""The share of each count that is in, against the delays that made the triangles."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import recjax as rj
from recjax.data.triangles import as_known
from recjax.engine.renewal.lateness import with_completeness
from tests.renewal import late, triangle

PLAIN, CHANCES = rj.recursive(1.0, 1.0, 1.0), np.array([0.3, 0.3, 0.2, 0.15, 0.05])
DAILY = PLAIN._replace(reporting=rj.Reporting(weekdays=np.zeros(7), day=1.0))


def shares(counts, model=PLAIN):
    return np.asarray(with_completeness(model, counts).completeness[:, 0])


@given(st.lists(st.integers(1, 9), min_size=2, max_size=6), st.floats(-0.15, 0.15))
def test_exact_proportions_are_found_whatever_the_growth(parts, growth):
    """The mean of the delays so far would be too short, and more so in a growing outbreak."""
    cumulative = np.cumsum(parts) / np.sum(parts)
    counts = triangle(np.round(1e8 * np.exp(growth * np.arange(30))[:, None] * cumulative))
    np.testing.assert_allclose(shares(counts)[::-1], np.pad(cumulative, (0, 30 - len(parts)), "edge"), rtol=1e-5)


def test_downward_corrections_give_shares_above_one():
    counts = triangle(np.tile([1200.0, 1100.0, 1000.0], (30, 1)))
    np.testing.assert_allclose(shares(counts)[-3:], [1.0, 1.1, 1.2], rtol=1e-3)


def test_a_pause_changes_neither_the_delay_nor_the_last_report_before_it():
    reports = np.tile(np.round(1000 * CHANCES.cumsum()), (40, 1))
    period, delay = np.indices(reports.shape)
    for pause in (33, 34, 39):
        reports = np.where(period + delay == pause, np.pad(reports, [(0, 0), (1, 0)])[:, :-1], reports)
    found = with_completeness(PLAIN, triangle(reports))
    np.testing.assert_allclose(found.completeness[-5:, 0], [0.95, 0.8, 0.6, 0.3, 0.0], atol=1e-3)
    assert np.isnan(found.values[-1])


@pytest.mark.parametrize("arriving", [0.02, 1 / 3])
def test_a_trickle_of_reports_is_a_pause_and_a_fall_in_cases_is_not(arriving):
    added = np.tile(1000 * CHANCES, (40, 1))
    period, delay = np.indices(added.shape)
    slow = with_completeness(PLAIN, triangle(np.round(np.where(period + delay > 37, arriving, 1) * added).cumsum(1)))
    np.testing.assert_allclose((slow.values / slow.completeness[:, 0])[-5:-2], 1000, rtol=0.01)
    assert np.isnan(slow.values[-2:]).all()
    fallen = triangle(np.round(np.where(period > 37, arriving, 1) * added).cumsum(1))
    np.testing.assert_allclose(shares(fallen)[-2:], [0.6, 0.3], atol=0.01)


def test_a_mended_error_is_no_part_of_the_delay():
    reports = np.tile(np.round(1000 * CHANCES.cumsum()), (20, 1))
    reports[15, 1] = 60_000
    reports[15, 0] = 59_000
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


def test_large_groups_keep_their_own_delay_and_a_tiny_one_borrows():
    chances = np.array([CHANCES, [0.8, 0.1, 0.1, 0, 0], CHANCES])
    first = shares(late(np.tile([3000, 3000, 0], (60, 1)), chances))[-1]
    np.testing.assert_allclose(first, [0.3, 0.8, 0.55], atol=0.02)


def test_the_error_of_a_share_is_that_of_the_simulation():
    first = np.random.default_rng(1).beta(40, 40, 300)
    counts = late(np.full(300, 100_000), np.column_stack([first, 1 - first]))
    assert with_completeness(PLAIN, counts).completeness[-1, 1] == pytest.approx(1 / 81, rel=0.35)


def test_a_known_delay_is_integrated_over_each_period_up_to_the_latest_report():
    model, law = PLAIN._replace(reporting=rj.Reporting(reporting_delay=(6.0, 4.0))), stats.gamma(2.25, scale=8 / 3)
    counts = rj.Counts.from_bins(7 * np.arange(6), [5] * 5, known_at=31.0)
    wanted = [integrate.quad(lambda onset: law.cdf(31 - onset), 7 * t, 7 * t + 7)[0] / 7 for t in range(5)]
    np.testing.assert_allclose(shares(counts, model), wanted, atol=5e-4)


def test_a_trace_and_a_stack_give_what_the_host_does():
    counts = late(np.random.default_rng(2).poisson(60, (30, 2)), CHANCES)
    traced = jax.jit(lambda counts: with_completeness(DAILY, counts).completeness)(counts)
    np.testing.assert_allclose(traced, with_completeness(DAILY, counts).completeness, rtol=1e-7, atol=1e-12)
    short = late(np.full((20, 2), 50), [0.5, 0.5])
    stacked = with_completeness(PLAIN, rj.Counts.stack([counts, short])).completeness
    np.testing.assert_allclose(stacked[1, :20, 0], shares(short), atol=1e-9)


def test_counts_as_they_stood_hold_nothing_later():
    reports = np.random.default_rng(3).poisson(5, (12, 4)).cumsum(axis=1)
    then, wanted = as_known(triangle(reports), 7), triangle(reports[:7])
    np.testing.assert_array_equal(then.values, wanted.values)
    np.testing.assert_array_equal(then.reports, wanted.reports)


def test_simulated_reports_are_as_late_as_those_given_or_as_the_known_delay():
    model = rj.hawkes(500.0, 0.5, 1.0)._replace(reporting=rj.Reporting())
    like = late(np.full(40, 1000), CHANCES)
    found = jax.device_get(rj.simulate_counts(jax.random.key(0), model, like))
    np.testing.assert_array_equal(np.isnan(found.reports), np.isnan(like.reports))
    np.testing.assert_array_equal(found.values[-3:], found.reports[[-3, -2, -1], [2, 1, 0]])
    np.testing.assert_allclose(found.reports[:35].sum(axis=0) / found.values[:35].sum(), CHANCES.cumsum(), atol=0.02)
    known = model._replace(reporting=rj.Reporting(reporting_delay=(1.0, 1.0)))
    found = jax.device_get(rj.simulate_counts(jax.random.key(0), known, like))
    wanted = 1 - (1 - np.exp(-1)) * np.exp(-np.arange(5))
    np.testing.assert_allclose(found.reports[:35].sum(axis=0) / found.values[:35].sum(), wanted / wanted[-1], atol=0.01)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"reports": [[1, 2], [2, np.nan]]}, "running totals"),
        ({"reports": [3, 2]}, "second axis"),
        ({"reports": [[-1, 3], [2, np.nan]]}, "whole numbers"),
        ({"imported": [1]}, "shape of values"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises(rj.InputError, match=words):
        rj.Counts.from_bins(range(3), [3, 2], **options)
