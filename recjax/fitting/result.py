"""A finished fit: estimates, their uncertainty, what they mean and what to beware of."""

from __future__ import annotations

import dataclasses
import math
import os
from statistics import NormalDist
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from scipy.special import chdtrc

from recjax.core import devices
from recjax.core.files import read_json, write_json
from recjax.data import Counts, Events, in_groups
from recjax.data.projection import checked_centre
from recjax.engine.host import counts_on_host
from recjax.engine.validation import check_counts_pair
from recjax.errors import InputError, p_in_words
from recjax.fitting.alignment import in_plane, on_clock
from recjax.fitting.doubts import Doubt, doubt_of
from recjax.fitting.migrations import FORMAT, upgraded
from recjax.fitting.profile import Maximum, link_interval, profile_interval
from recjax.fitting.soundness import may_be_incomplete
from recjax.model import Model, belongs, declarations_of, entries, from_real, is_link, labelled, may_vanish, to_real
from recjax.model.description import describe, rebuild

_MOST_SHOWN = 25  # entries of one parameter

Data = TypeVar("Data", bound=Events | Counts)


class HawkesTest(NamedTuple):
    """The likelihood-ratio test of alpha = 0, with one degree of freedom for each free alpha."""

    statistic: float
    p_value: float
    hawkes_log_likelihood: float

    @classmethod
    def of(cls, log_likelihood: float, hawkes_log_likelihood: float, freedom: int = 1) -> HawkesTest:
        """The test from the two maxima."""
        statistic = max(2 * (log_likelihood - hawkes_log_likelihood), 0.0)
        return cls(statistic, float(chdtrc(freedom, statistic)), hawkes_log_likelihood)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """What `recjax.fit` returns. Numbers are in the data's units.

    Attributes:
        model: The fitted model.
        params, stderr: Every parameter by name. A fixed one has a standard error of 0.
        free: The names of the fitted parameters, in the order of `covariance`.
        covariance: Their covariance matrix.
        log_likelihood: At the estimate, without any priors.
        n_parameters: How many numbers were fitted, for `aic` and `bic`.
        converged: Whether the search ended at a maximum.
        unidentified: The parameters that the data do not pin down.
        warnings: Everything to beware of, in words.
        method: "events" for exact times. For counts it names the likelihood: "renewal", "filter" or "spread".
        n_events: The number of cases.
        time_unit, origin, space_unit: Those of the data, or None.
        centre: The longitude and latitude about which their locations were projected, or None.
        groups: The names of the groups, in the order of the parameters' entries; or None.
        integral_ratio: ∫λ / N, which is 1 at a maximum in mu and kappa.
        background_share: The expected share of the cases that no earlier case caused.
        mean_delay: From a case to the cases that it causes.
        hawkes_test: `statistic`, `p_value` and `hawkes_log_likelihood`; None unless alpha was free.
        details: What is particular to the method, as plain data.
        data: What was fitted. It is not saved.
    """

    model: Model
    params: dict[str, float]
    stderr: dict[str, float]
    free: tuple[str, ...]
    covariance: np.ndarray
    log_likelihood: float
    n_parameters: int
    converged: bool
    unidentified: tuple[str, ...]
    warnings: tuple[str, ...]
    method: str
    n_events: int
    time_unit: str | None
    origin: str | None
    space_unit: str | None
    centre: tuple[float, float] | None = None
    groups: tuple[str, ...] | None = None
    integral_ratio: float
    background_share: float
    mean_delay: float
    hawkes_test: HawkesTest | None
    details: dict[str, Any]
    data: Events | Counts | None = None
    maximum: Maximum | None = None  # for `profile_interval` and `recjax.sample`; neither saved nor promised
    sampled: np.ndarray | None = None  # draws of its vector, in the copy that stands for `Draws`; likewise

    @property
    def estimator(self) -> str:
        """The words "MAP" if priors had a part in the estimates, and else "maximum likelihood"."""
        return "MAP" if self.method == "renewal" or self.details.get("priors") else "maximum likelihood"

    @property
    def sound(self) -> bool:
        """Whether the search converged, and no counts contradict the fit's own predictions of them."""
        return self.converged and Doubt.CONTRADICTED not in self.doubts

    @property
    def doubts(self) -> tuple[Doubt, ...]:
        """The code of each of the `warnings`, for programs."""
        return tuple(map(doubt_of, self.warnings))

    @property
    def aic(self) -> float:
        """Akaike's criterion; lower is better."""
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the number of cases as the sample size; lower is better."""
        return self.n_parameters * math.log(max(self.n_events, 1)) - 2 * self.log_likelihood

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Wald confidence intervals of the free parameters, on the log scale for positive ones.

        Those of the links between groups, and of a group's background, may start at 0.
        """
        reach, declared, found = _quantile(level), entries(self.model), {}
        for name in self.free:
            lower, upper, value = *np.array(declared[name][:2], float), np.float64(self.params[name])
            with np.errstate(all="ignore"):
                jacobian = 1 / (value - lower) + 1 / (upper - value) if np.isfinite([lower, upper]).any() else 1.0
                ends = to_real(value, lower, upper) + reach * jacobian * self.stderr[name] * np.array([-1, 1])
                low, high = np.sort(from_real(ends, lower, upper)) if np.isfinite(ends).all() else (lower, upper)
                if may_vanish(self.model, name):
                    low, high = link_interval(value, reach * self.stderr[name] / value, np)
            found[name] = float(low), float(high)
        return found

    @devices.steered
    def profile_interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """The profile-likelihood interval of a free parameter, which is better than Wald's when data are few.

        A side on which the likelihood never falls far enough ends at the limit of the parameter's range.
        """
        if name not in self.free:
            raise InputError(f"{name} is not a free parameter of this fit. They are {', '.join(self.free)}.")
        if self.maximum is None:
            raise InputError(
                "This fit has no likelihood to profile: it was loaded, averaged or penalised. Fit the data again."
            )
        if not self.converged:
            raise InputError("The fit did not converge, so there is no maximum to profile from. See fit.warnings.")
        with jax.enable_x64(True):
            ends = profile_interval(self.maximum, self.free.index(name), _quantile(level))
        low, high = np.sort(from_real(ends, *np.array(entries(self.model)[name][:2], float)))
        return float(low), float(high)

    def aligned(self, data: Data) -> Data:
        """Other data on this fit's clock, in its plane and in its order of groups, as functions of a model need them.

        Functions that take the fit itself, such as `recjax.forecast`, do this for you.
        """
        if not isinstance(data, Events | Counts):
            raise InputError(f"Expected Events or Counts; got {type(data).__name__}.")
        for own, given in [(self.time_unit, data.time_unit), (self.space_unit, getattr(data, "space_unit", None))]:
            if None not in (own, given) and own != given:
                raise InputError(f"The fit's unit is {own} but the data's is {given}. Read them in the same unit.")
        if self.groups is not None and data.groups is None:
            raise InputError("The fit has groups, but the data have none. Give group= or groups=, or read with by=.")
        if (names := self.details.get("streams")) and names != list(getattr(data, "streams", None) or names):
            raise InputError(f"The fit is to the streams {names}. Give those, in that order.")
        found: Any = data if self.groups in (None, data.groups) else in_groups(data, self.groups or ())
        found = in_plane(found, self.model, self.centre) if isinstance(found, Events) else found
        return on_clock(found, self.model, self.origin, bool((self.details.get("overdispersion") or {}).get("season")))  # type: ignore[return-value]

    def unit(self, name: str) -> str:
        """The unit of a parameter in words; empty if it has none."""
        declared = declarations_of(self.model).get(name.partition("[")[0])
        if declared is None:
            return ""
        time, length = self.time_unit or "time unit", self.space_unit or "length unit"
        area = "" if self.model.space is None else f" per {length}{'²' * (self.model.space.dimensions - 1)}"
        if name == "kappa" or is_link(self.model, name):
            has_unit = np.any(self.model.params.get("alpha", 0))
            return f"(per {time}{area})^alpha" if has_unit else "cases per case"
        if declared.time:
            is_intensity = not belongs(name, self.model.kernel)
            return {1: f"{time}s", -1: f"per {time}{area * is_intensity}"}.get(declared.time, f"{time}^{declared.time}")
        return {0: "", 1: length, -1: f"per {length}"}.get(declared.space, f"{length}^{declared.space}")

    def summary(self) -> str:
        """The warnings, the estimates and the main figures, as text."""
        intervals, shown = self.intervals(), shown_entries(self)
        width = max(map(len, ["parameter", *shown.values()]))
        lines = [f"Warning: {warning}" for warning in self.warnings]
        cases = f"{self.n_events:,} case{'s' * (self.n_events != 1)}"
        lines.append(f"Fit to {cases} ({self.method}, {self.estimator}): {'NOT ' * (not self.converged)}converged")
        lines[-1] += ", but NOT sound" * (self.converged and not self.sound)
        lines.append(f"  {'parameter':{width}} {'estimate':>11} {'std. error':>11}  {'95% interval':24} unit")
        for name, label in shown.items():
            value = self.params[name]
            error, span = "fixed", ""
            if name in self.free:
                error, span = f"{self.stderr[name]:.3g}", "{:.4g} to {:.4g}".format(*intervals[name])
            span = "not identified" if name in self.unidentified else span
            lines.append(f"  {label:{width}} {value:11.5g} {error:>11}  {span:24} {self.unit(name)}".rstrip())
        if hidden := len(self.params) - len(shown):
            lines.append(f"  and {hidden:,} entries for single groups, in params and intervals()")
        lines.append(f"  log-likelihood {self.log_likelihood:,.2f}, AIC {self.aic:,.2f}, BIC {self.bic:,.2f}")
        lines.append(
            f"  mean delay {self.mean_delay:.4g} {self.time_unit or 'time unit'}s, "
            f"background share {self.background_share:.2%}, expected/observed cases {self.integral_ratio:.4f}"
        )
        if self.method == "filter" and (noise := self.details.get("overdispersion")):
            lines.append(f"  with noise: {', '.join(f'{name} {level:.1%}' for name, level in noise.items())}")
        if self.hawkes_test is not None:
            statistic, significance = self.hawkes_test.statistic, p_in_words(self.hawkes_test.p_value)
            lines.append(f"  against Hawkes (alpha = 0): likelihood ratio {statistic:,.2f}, {significance}")
        return "\n".join(lines)

    def __repr__(self) -> str:
        estimates = ", ".join(f"{name}={self.params[name]:.5g}" for name in shown_entries(self))
        return f"Fit({estimates}, converged={self.converged}, warnings={len(self.warnings)})"

    def to_dict(self) -> dict[str, Any]:
        """What `save` writes."""
        stored = {name: getattr(self, name) for name in _STORED}
        test = self.hawkes_test and self.hawkes_test._asdict()
        derived = {"aic": self.aic, "bic": self.bic, "intervals": self.intervals(), "doubts": self.doubts}
        return {"format": FORMAT} | stored | {"model": describe(self.model), "hawkes_test": test} | derived

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, without its data, as JSON."""
        write_json(path, self.to_dict())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Fit:
        """Read what `save` wrote. A part that you wrote yourself must be defined or imported first."""
        content = read_json(path, "saved fit", FORMAT)
        try:
            content = upgraded(content)
            fields = {name: content[name] for name in _STORED}
            fields["centre"] = None if fields["centre"] is None else checked_centre(fields["centre"])
            fields |= {name: tuple(fields[name]) for name in ("free", "unidentified")}
            worded = zip(content["doubts"], fields["warnings"], strict=True)
            fields["warnings"] = tuple(Doubt(code).as_said(text) for code, text in worded)
            fields["groups"] = fields["groups"] and tuple(map(str, fields["groups"]))
            fields["covariance"] = np.array(fields["covariance"], float).reshape((len(fields["free"]),) * 2)
            fields["hawkes_test"] = fields["hawkes_test"] and HawkesTest(**fields["hawkes_test"])
            fields["model"] = rebuild(fields["model"], check=False)
            return cls(**fields)
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"{path} is not a whole saved fit ({type(error).__name__}: {error}).") from None


_STORED = [field.name for field in dataclasses.fields(Fit) if field.name not in ("data", "maximum", "sampled")]


def shown_entries(fit: Fit) -> dict[str, str]:
    """The entries that a summary has room for, each with a label that names its groups."""
    if fit.groups is None:
        return {name: name for name in fit.params}
    sizes = {name: np.size(value) for name, value in fit.model.params.items()}
    names = [name for name in fit.params if sizes.get(name.partition("[")[0], 1) <= _MOST_SHOWN]
    return dict(zip(names, labelled(fit.model, names, fit.groups), strict=True))


def doubts_of(fit: Fit, data: Events | Counts, result: str) -> list[str]:
    """A warning for a `result` that comes from a fit that is not sound, or to counts whose end may be incomplete."""
    reason = "is contradicted by its own predictions" if fit.converged else "did not converge"
    found = [f"The fit {reason}, so {result} is unreliable. See the fit's warnings."] * (not fit.sound)
    if not isinstance(data, Counts) or data.reports is not None:
        return found
    if getattr(fit.model.reporting, "reporting_delay", None) is None and (
        fit.details.get("late_reports") or may_be_incomplete(data, fit.warnings)
    ):
        found.append(f"The last counts may be incomplete, and {result} is then too low. Give their report dates.")
    return found


def data_of(fit: Fit, data: Any) -> Any:
    """`data`, on the fit's clock and in its plane where that matters; or else what was fitted."""
    if not isinstance(fit, Fit):
        raise InputError(f"Expected a Fit, from recjax.fit or Fit.load; got {type(fit).__name__}.")
    if data is None and fit.data is None:
        raise InputError("A loaded fit does not hold its data. Pass them as the second argument.")
    return fit.data if data is None else fit.aligned(data)


def counts_of(fit: Fit, counts: Any) -> Counts:
    """`data_of`, which must be counts that the fit's model can describe; on the host."""
    counts = data_of(fit, counts)
    if not isinstance(counts, Counts):
        raise InputError(f"Expected Counts; got {type(counts).__name__}. Count events with Counts.from_events.")
    if counts.groups is not None and fit.groups is None:
        raise InputError("The counts have groups, but the fit is to one series. Give one group, or fit them all.")
    check_counts_pair(fit.model, counts)
    return counts_on_host(counts)


def _quantile(level: float) -> float:
    if not 0 < level < 1:
        raise InputError(f"level must be between 0 and 1, such as 0.95; got {level}.")
    return NormalDist().inv_cdf((1 + level) / 2)
