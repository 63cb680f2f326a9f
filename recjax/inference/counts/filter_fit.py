"""Fitting counts by the filter's likelihood, and what the host then says about the answer."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import chdtri, gammaln, xlogy

from recjax.data.counts import Counts
from recjax.errors import InputError
from recjax.inference.counts import chain, checks
from recjax.inference.counts.arguments import check_counts_pair
from recjax.inference.counts.filtering import NOISE, Periods
from recjax.inference.counts.problem import FASTEST, CountProblem
from recjax.inference.counts.search import Landscape, Peak
from recjax.inference.estimates import fit_fields
from recjax.inference.host import in_float64
from recjax.inference.profile import Likelihood
from recjax.inference.result import Fit, HawkesTest
from recjax.inference.solve import nests_hawkes
from recjax.model.model import Model
from recjax.model.unconstrained import Unconstrained, unconstrain

_SOME_NOISE = np.array([0.2, 0.2, 0.1])
_NEEDS_NOISE = chdtri(2, 0.001) / 2  # a gain in log-likelihood that chance gives less than once in a thousand fits
_FEW_PERIODS_PER_PARAMETER = 3
_KERNEL_DOUBTFUL, _KERNEL_REFUSED = 0.02, 0.1


def fit_filter(
    counts: Counts, model: Model, fixed: Mapping[str, Any] | None, overdispersion: bool | None, limit: int
) -> Fit:
    """`recjax.fit` for `Counts`. Call it with x64 enabled."""
    check_counts_pair(model, counts)
    mapping = unconstrain(in_float64(model), fixed)
    problem, widths = CountProblem.of(mapping, Periods.of(counts)), np.diff(counts.edges)
    rate = counts.total / widths[counts.reported].sum()
    landscape = Landscape.of(problem, rate, limit)
    free = np.arange(len(mapping.names) + len(NOISE)) < len(mapping.names)
    peak = plain = landscape.best(landscape.grid, free)
    if overdispersion or (overdispersion is None and _hints_at_noise(problem, plain)):
        origins = np.vstack([plain.x, landscape.grid]) + np.pad(_SOME_NOISE, (free.sum(), 0))
        noisy = landscape.best(origins, free | True)
        if overdispersion or noisy.value - plain.value > _NEEDS_NOISE:
            peak, free = noisy, free | True
    hawkes = None
    if nests_hawkes(mapping):
        peak, hawkes = _against_hawkes(landscape, peak, free)
    return _described(counts, problem, mapping, peak, free, plain.value, hawkes, rate)


def _hints_at_noise(problem: CountProblem, plain: Peak) -> bool:
    """A lenient score test for each kind of noise, which spares most well-described data a second search."""
    if not np.isfinite(plain.value):
        return True
    levels = np.vstack([np.zeros(len(NOISE)), *(size * np.diag(_SOME_NOISE) for size in (0.05, 0.5, 1.5))])
    scores = problem.scores(plain.x + np.pad(levels, [(0, 0), (len(plain.x) - len(NOISE), 0)]))
    gains = np.nan_to_num(scores[:, 1:] - scores[:, :1])
    slopes = gains[:, : len(NOISE)]
    efficient = slopes - plain.slopes @ np.linalg.lstsq(plain.slopes, slopes)[0]
    return bool(np.any(slopes.sum(axis=0) > 2 * np.linalg.norm(efficient, axis=0)) or gains.sum(axis=0).max() > 2)


def _against_hawkes(landscape: Landscape, peak: Peak, free: np.ndarray) -> tuple[Peak, float]:
    """The maximum at alpha = 0; and the peak, improved if that lies higher."""
    names = landscape.problem.mapping.names
    alpha = np.arange(len(free)) == names.index("alpha")
    along = peak.covariances()[0][names.index("alpha")]
    origins = landscape.grid[landscape.grid[:, names.index("alpha")] == 0]
    origins[:, len(names) :] = peak.x[len(names) :]
    nearest = (peak.x - peak.x[alpha] * along / along[alpha]) * ~alpha
    hawkes = landscape.climb(landscape.ranked(np.vstack([nearest, origins]))[0], free & ~alpha)
    return (landscape.climb(hawkes.x, free) if hawkes.value > peak.value + 1e-3 else peak), hawkes.value


def _described(
    counts: Counts,
    problem: CountProblem,
    mapping: Unconstrained,
    peak: Peak,
    free: np.ndarray,
    plain_value: float,
    hawkes: float | None,
    rate: float,
) -> Fit:
    size, noisy, period = len(mapping.names), bool(free[-1]), float(problem.periods.typical)
    track = problem.track(peak.x[None])
    check = checks.from_track(counts, problem, peak.x, track, np.random.default_rng(0))
    value, (inverse, covariance) = float(track.score.sum()), peak.covariances()
    inflation = np.diag(covariance)[:size] / np.diag(inverse)[:size]
    fields = fit_fields(
        mapping,
        peak.x[:size],
        covariance[:size, :size],
        status=peak.status,
        n_events=counts.total,
        rate=rate,
        gain_over_poisson=value - _poisson_log_likelihood(counts, rate),
    )
    kernel_error = chain.stand_in_error(fields["model"].kernel, period)
    noise = _noise_levels(peak.x[size:]) if noisy else None
    lost, doubts = _resolution(fields, counts, problem.pace(peak.x[None])[0], period)
    fields["unidentified"] = tuple(name for name in mapping.names if name in (*fields["unidentified"], *lost))
    fields["warnings"] = (
        *fields["warnings"],
        *doubts,
        *_noise_warnings(noise, value - plain_value),
        *_kernel_warnings(fields["model"], kernel_error),
        *check.warnings,
    )
    test = None
    if hawkes is not None:
        adjusted = (peak.value - hawkes) / inflation[mapping.names.index("alpha")]
        test = HawkesTest.of(adjusted, 0.0)._replace(hawkes_log_likelihood=hawkes)
    predicted = counts.reported & (track.under_way[:, 0] < 0.5)
    axes = np.diag(~free * 1.0)
    axes[:, free] = peak.axes / np.sqrt(np.abs(peak.curvatures) + 0.1)
    weight = 1 / np.max(inflation, initial=1.0)
    profiled = problem._replace(axes=axes, weight=weight, held=~free)
    return Fit(
        **fields,
        log_likelihood=value,
        n_parameters=int(free.sum()),
        method="filter",
        n_events=counts.total,
        time_unit=counts.time_unit,
        space_unit=None,
        integral_ratio=float(check.expected[predicted].sum() / max(check.observed[predicted].sum(), 1)),
        background_share=float(track.imported[counts.reported].sum() / check.expected[counts.reported].sum()),
        hawkes_test=test,
        details={
            "overdispersion": noise,
            "plain_log_likelihood": plain_value,
            "began_under_way": bool(track.under_way.sum() > 0.5),
            "period": period,
            "kernel_error": kernel_error,
            "iterations": peak.iterations,
            "vector": peak.x.tolist(),
            "vector_covariance": covariance.tolist(),
        },
        data=counts,
        _likelihood=Likelihood(profiled, peak.x, weight * peak.value, inverse / weight),
    )


def _noise_levels(vector: np.ndarray) -> dict[str, float]:
    reporting, transmission, root_odds = np.abs(vector).tolist()
    return dict(zip(NOISE, (reporting, transmission, root_odds**2 / (1 + root_odds**2)), strict=True))


def _poisson_log_likelihood(counts: Counts, rate: float) -> float:
    values, means = counts.values[counts.reported], rate * np.diff(counts.edges)[counts.reported]
    return float(np.sum(xlogy(values, means) - means - gammaln(values + 1)))


def _resolution(fields: dict[str, Any], counts: Counts, pace: float, period: float) -> tuple[list[str], list[str]]:
    """The parameters that these periods are too few or too wide to show, and the warning."""
    free, reported = list(fields["free"]), int(counts.reported.sum())
    if reported < _FEW_PERIODS_PER_PARAMETER * len(free):
        return free, [f"The parameters are not identified: {reported} reported periods are too few. Add data."]
    delays = [name for name in free if name.partition("[")[0] in fields["model"].kernel.declarations()]
    vague = any(fields["stderr"][name] > 0.5 * abs(fields["params"][name]) for name in delays)
    if not delays or not (pace > 0.9 * FASTEST or (vague and fields["mean_delay"] < period / 2)):
        return [], []
    return delays, [
        f"The periods are too wide to identify {' and '.join(delays)}: they last {period:.3g} "
        f"{counts.time_unit or 'time unit'}s, and the fitted delay is far shorter. Use finer counts, or fix the kernel."
    ]


def _noise_warnings(noise: dict[str, float] | None, gain: float) -> list[str]:
    if noise is None or not gain > _NEEDS_NOISE:
        return []
    return [
        "The plain model does not describe these counts: they vary more than it allows (by "
        f"{gain:,.0f} in log-likelihood). The fit adds {noise['reporting']:.0%} noise to each report and "
        f"{noise['transmission']:.0%} to each period's transmission, and takes {noise['stray']:.1%} of reports as "
        "stray. The estimates and intervals allow for this."
    ]


def _kernel_warnings(model: Model, error: float) -> list[str]:
    problem = (
        f"Counts are fitted through a chain of {chain.STAGES} stages, which misplaces {error:.0%} of this "
        f"{type(model.kernel).__name__} kernel's delays. Use Erlang for a narrow delay or Mixture for a long tail."
    )
    if not error <= _KERNEL_REFUSED:
        raise InputError(problem)
    return [problem] if error > _KERNEL_DOUBTFUL else []
