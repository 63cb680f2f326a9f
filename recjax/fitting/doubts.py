"""Doubts about a fit, as codes. Each warning is worded from one, so that no program needs to read the words."""

from __future__ import annotations

import enum


class Doubt(enum.StrEnum):
    """What `Fit.doubts` may hold."""

    NOT_CONVERGED = enum.auto()
    NOT_IDENTIFIED = enum.auto()
    CONTRADICTED = enum.auto()
    INCOMPLETE_END = enum.auto()
    WRONG_SPREAD = enum.auto()
    WRONG_COURSE = enum.auto()
    OUTLIER = enum.auto()
    LAST_COUNT_HIGH = enum.auto()
    FEW_PERIODS = enum.auto()
    PRIOR_DECIDES = enum.auto()
    WIDE_PERIODS = enum.auto()
    UNEVEN_PERIODS = enum.auto()
    STEEP_ALPHA = enum.auto()
    DELAY_CUT_SHORT = enum.auto()
    STREAM_LEADS = enum.auto()
    SILENT_GROUP = enum.auto()
    FEW_REPORTS = enum.auto()
    BACKLOG = enum.auto()
    OTHER = enum.auto()

    def worded(self, **facts: object) -> Worded:
        """The warning, with these facts in it."""
        return self.as_said(_WORDS[self].format(**facts))

    def as_said(self, text: str) -> Worded:
        """A warning whose words are given."""
        found = Worded(text)
        found.doubt = self
        return found


class Worded(str):
    """A warning that knows its `doubt`."""

    doubt: Doubt


def doubt_of(warning: str) -> Doubt:
    """`Doubt.OTHER` if the warning has no code of its own."""
    return getattr(warning, "doubt", Doubt.OTHER)


_WORDS = {
    Doubt.CONTRADICTED: (
        "The fit is contradicted by its own predictions: {reason}. Do not rely on its R or its forecasts."
    ),
    Doubt.INCOMPLETE_END: (
        "The last counts fall well short of what the earlier ones predicted. That may be a real fall, but reports that "
        "are still to come look the same, and then R and the forecast are too low. If so, read the counts with "
        "reported= or versions=, or fit them with reporting_delay=."
    ),
    Doubt.WRONG_SPREAD: (
        "The model does not describe the spread of these counts: its residuals are not uniform ({p}), and {inside:.0%} "
        "of counts lie in its 90% bands."
    ),
    Doubt.WRONG_COURSE: (
        "The model does not describe the course of these counts: its residuals are correlated ({size:.2f} at lag "
        "{lag}, {p}). Transmission or reporting may vary in a way that it lacks; read the parameters as averages."
    ),
    Doubt.OUTLIER: (
        "The count of {count:,.0f}{where} in the period from {when} is far from the {expected:,.3g} expected, and may "
        "distort the fit. If it is an error or a backlog, mark it as unreported."
    ),
    Doubt.LAST_COUNT_HIGH: (
        "The last count{where} is far above what was expected, and may be taken for an outlier. If it is the start of "
        "an outbreak, R and the forecast are too low."
    ),
    Doubt.FEW_PERIODS: "The parameters rest on their priors: too few periods are reported ({reported}). Add data.",
    Doubt.PRIOR_DECIDES: "The data say little about {names}, so the prior decides. {cure}",
    Doubt.WIDE_PERIODS: (
        "The periods are too wide to {verb} the delay: they last {period:.3g} {unit}s, over four times as long. R is "
        "then only rough. Use finer counts."
    ),
    Doubt.UNEVEN_PERIODS: "The periods differ in length, and the delay is counted as if all lasted {period:.3g}.",
    Doubt.STEEP_ALPHA: (
        "alpha may be well above {alpha:.2g}: the renewal model's prior holds it back, and its H cannot change within "
        'a period. To estimate the plain model, give method="filter".'
    ),
    Doubt.DELAY_CUT_SHORT: "{what} cut short at the last lag. Give a Transmission with more lags.",
    Doubt.STREAM_LEADS: "{name!r} may lead {first!r} by over a period, which the model cannot follow. Put it first.",
    Doubt.SILENT_GROUP: "There is no report from {names}, so all that is said of it comes from the others.",
    Doubt.FEW_REPORTS: (
        "The {reports} so far cannot show how late cases may come, so the last counts may be less complete than they "
        "are taken to be. Give reporting_delay= if you know it."
    ),
    Doubt.BACKLOG: "The latest report changed far too little{where}, and was taken for a pause or a backlog.",
}
