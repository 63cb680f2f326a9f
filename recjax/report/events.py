"""Figures and checks for a fit to event times."""

from typing import Any

import numpy as np

import recjax as rj
from recjax.report.fits import p_value
from recjax.report.page import Report, number
from recjax.report.style import BLUE, GREY, INK, ORANGE, figure, scatter, time_axis

# Several tests are shown, so only a clear failure earns a place among the warnings.
CLEAR_FAILURE = 0.01


def add_rate(report: Report, fit: rj.Fit, events: rj.Events, edges: np.ndarray | None = None, label: str = "") -> None:
    """The cases in each period beside the fitted rate."""
    if edges is None:
        edges = rate_edges(events)
    widths = np.diff(edges)
    drawing, axes = figure()
    x = time_axis(axes, events)
    observed = np.histogram(events.to_numpy(), edges)[0] / widths
    axes.stairs(observed, x(edges), fill=True, color=GREY, label="Observed")
    expected = np.diff(np.reshape(rj.compensator(fit.model, events, edges), (len(edges), -1)).sum(axis=1)) / widths
    axes.plot(
        x(edges[:-1] + widths / 2), expected, color=BLUE, linewidth=1 if len(edges) < 500 else 0.6, label="Fitted"
    )
    axes.set(ylabel=f"Cases per {events.time_unit or 'time unit'}", xlim=x(edges[[0, -1]]))
    drawing.legend(loc="outside upper right", ncols=2)
    report.figure(
        "rate",
        drawing,
        f"{label}The rate of cases in each of {len(widths):,} periods, and the model's intensity averaged over the "
        "same periods. The intensity responds to each case as it occurs, so close agreement is no proof of a good fit.",
    )


def rate_edges(events: rj.Events) -> np.ndarray:
    """Periods of about five cases. Times that are whole numbers get whole periods, or some would hold a day more."""
    start, end = float(events.start), float(events.end)
    periods, elapsed = int(np.clip(events.total / 5, 20, 200)), events.to_numpy() - start
    if np.any(elapsed % 1) or end - start < 2:
        return np.linspace(start, end, periods + 1)
    return np.append(np.arange(start, end, np.ceil((end - start) / periods)), end)


def add_checks(
    report: Report, fit: rj.Fit, events: rj.Events, thinned: Any, labels: tuple[str, str] = ("", "")
) -> None:
    """Super-thinned and time-rescaling residuals: the tests, a warning if one clearly fails, and the figures."""
    rescaled = rj.rescale(fit.model, events)
    tests = {
        "rescaled_p_value": ("Rescaled gaps between cases are exponential", rescaled.p_value),
        "superthinned_p_value": ("Gaps between super-thinned points are those of a Poisson process", thinned.p_value),
        "spatial_p_value": ("Super-thinned points are even in space and time", thinned.spatial_p_value),
    }
    tests = {name: test for name, test in tests.items() if test[1] is not None}
    if rescaled.groups is not None:
        each = {name: own.p_value for name, own in rescaled.groups.items()}
        worst, report.result["group_p_values"] = min(each, key=each.__getitem__), each
        claim = f"So are those of every group; the worst is {worst} (Bonferroni)"
        tests = dict(list(tests.items())[:1]) | {"group_p_value": (claim, min(each[worst] * len(each), 1.0))} | tests
    report.result["checks"] = {name: p for name, (_, p) in tests.items()} | {"within_bounds": thinned.inside}
    rows = [[claim, p_value(p), "consistent" if p >= 0.05 else "rejected"] for claim, p in tests.values()]
    side, outcome = ("inside", "consistent") if thinned.inside else ("outside", "rejected")
    rows.append(["The cumulative sum of the super-thinned gaps stays within its 95% bounds", side, outcome])
    passed = sum(row[2] == "consistent" for row in rows)
    report.summary.append(f"  residual checks: {passed} of {len(rows)} consistent with the model at the 5% level")
    if (smallest := min(p for _, p in tests.values())) < CLEAR_FAILURE:
        subject = "The paper's method" if fit.method == "spread" else "The model"
        report.warn(
            f"{subject} does not describe these data fully: a residual check fails ({p_value(smallest)}). "
            "The intervals may be too narrow. experiment=compare tries other models."
        )
    report.section("Does the model describe the data?")
    report.text(
        "Super-thinning removes cases where the model expects many and adds simulated points where it expects few. "
        "Rescaling stretches time by the fitted intensity. If the model is right, both leave points with no pattern."
    )
    report.table(["If the model is right", "Result", "At the 5% level"], rows)
    _thinned_in_time(report, events, thinned, labels[0])

    drawing, (left, right) = figure(1, 2, height=3.5)
    scatter(left, thinned.gaps[:-1], thinned.gaps[1:], color=BLUE)
    left.set(xlabel="Standardised gap", ylabel="Next standardised gap", title="Lag plot", xlim=(0, 1), ylim=(0, 1))
    _quantiles(right, rescaled)
    report.figure(
        "gaps",
        drawing,
        f"{labels[1]}Left: each standardised gap between super-thinned points against the next; they should fill the "
        "square evenly. Right: the rescaled gaps between cases; they should follow the line.",
    )


def add_sequences(report: Report, fit: rj.Fit, events: rj.Events, expected: np.ndarray) -> None:
    """The checks of a fit to independent sequences, each of which has so many `expected` cases."""
    rescaled, observed = rj.rescale(fit.model, events), np.asarray(events.count)
    report.result["checks"] = {"rescaled_p_value": rescaled.p_value}
    report.summary.append(f"  rescaled gaps of {len(observed):,} sequences: {p_value(rescaled.p_value)}")
    if rescaled.p_value < CLEAR_FAILURE:
        report.warn(
            f"The model does not describe these data fully: a residual check fails ({p_value(rescaled.p_value)}). "
            "The sequences may differ in their parameters. fit.errors=sandwich widens the intervals for that."
        )
    report.section("Does the model describe the data?")
    drawing, (left, right) = figure(1, 2, height=3.5)
    scatter(left, expected + 1, observed + 1, color=BLUE)
    left.axline((1, 1), (10, 10), color=INK, linewidth=0.8)
    left.set(xscale="log", yscale="log", xlabel="Expected cases + 1", ylabel="Observed cases + 1", title="Sequences")
    _quantiles(right, rescaled)
    report.figure(
        "sequences",
        drawing,
        "Left: each sequence's cases against its integrated intensity. Right: the rescaled gaps between cases, with "
        f"the sequences laid end to end; they should follow the line ({p_value(rescaled.p_value)}).",
    )


def _quantiles(axes: Any, rescaled: Any) -> None:
    expected, observed = rescaled.quantiles()
    shown = np.unique(np.searchsorted(expected, np.linspace(0, expected[-1], 1000)))
    axes.axline((0, 0), slope=1, color=INK, linewidth=0.8)
    axes.plot(expected[shown], observed[shown], ".", color=BLUE, markersize=3)
    axes.set(xlabel="Exponential quantile", ylabel="Rescaled gap", title="QQ plot")


def _thinned_in_time(report: Report, events: rj.Events, thinned: Any, label: str) -> None:
    drawing, (top, bottom) = figure(2, 1, height=4.4, sharex=True, height_ratios=[2, 1])
    times = time_axis(bottom, events)(thinned.times)
    scatter(top, times, thinned.gaps, color=GREY)
    even = np.arange(1, len(times) + 1) / len(times)
    shown = slice(None, None, len(times) // 5000 + 1)
    for axes, centre in ((top, 0.0), (bottom, even)):
        axes.plot(times[shown], (thinned.cumulative - centre)[shown], color=BLUE)
        for bound in (thinned.lower, thinned.upper):
            axes.plot(times[shown], (bound - centre)[shown], ":", color=ORANGE)
    top.set(ylabel="Standardised gap,\nand cumulative sum", ylim=(0, 1))
    bottom.set(ylabel="Sum less its\nexpected value")
    report.figure(
        "superthinned",
        drawing,
        f"{label}The {len(times):,} super-thinned residuals, at a rate of {number(thinned.rate, 3)} per "
        f"{events.time_unit or 'time unit'}{' and unit of space' * (thinned.locations is not None)}. The grey points "
        "are their standardised gaps, which should scatter evenly. The blue line is the gaps' cumulative sum, which "
        "should stay within the dotted simultaneous 95% bounds from 1,000 simulations. The lower panel magnifies it.",
    )


def add_origins(report: Report, events: rj.Events, background: np.ndarray, label: str = "") -> None:
    """Each case's probability of coming from the background."""
    report.section("Where the cases come from")
    drawing, axes = figure(height=2.6)
    scatter(axes, time_axis(axes, events)(events.to_numpy()), background, color=BLUE, keep=background)
    axes.set(ylabel="Probability of background", ylim=(-0.03, 1.03))
    report.figure(
        "declustering",
        drawing,
        f"{label}For each case, the probability that it came from the background and not from an earlier case. "
        f"It is above one half for {np.sum(background > 0.5):,} of the {len(background):,} cases, "
        "which mark likely new introductions, or gaps in reporting.",
    )


def add_infectors(report: Report, events: rj.Events, most_likely: np.ndarray, recorded: np.ndarray) -> None:
    """How often the most probable infector is the recorded one, beside a random choice among earlier cases."""
    times = events.to_numpy()
    scored = (recorded >= 0) & (times[recorded] < times)
    if (impossible := np.sum(recorded >= 0) - scored.sum()) > 0:
        report.warn(f"{impossible:,} of the recorded infectors are no earlier than their case, and were not scored.")
    if not scored.any():
        report.warn("No case has an earlier case as its recorded infector. Check data.id and data.infector.")
        return
    cases, agreed = int(scored.sum()), int(np.sum(most_likely[scored] == recorded[scored]))
    by_chance = float(np.mean(1 / np.searchsorted(times, times[scored])))
    report.result["infectors"] = {"cases": cases, "agreed": agreed, "share": agreed / cases, "by_chance": by_chance}
    sentence = (
        f"The most probable infector is the recorded one for {agreed:,} of {cases:,} cases ({agreed / cases:.1%}). "
        f"Choosing at random among earlier cases would be right for {by_chance:.1%}."
    )
    report.summary.append(sentence)
    report.text(
        f"{sentence} The fit did not see the recorded infectors. The other {len(times) - cases:,} cases have no "
        "recorded infector among the earlier cases in the window."
    )
