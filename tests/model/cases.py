"""Models that between them use every part, each with the same model written out for the oracle."""

import types

import jax.numpy as jnp
import numpy as np
from scipy import interpolate, stats

import recjax as rj
from recjax import backgrounds, kernels, productivities, spatial
from tests.oracle import Oracle


class LogLogistic(kernels.Kernel):
    """A user's kernel, with a heavy tail and no cdf."""

    middle: float = rj.parameter(0, time=1)
    steepness: float = rj.parameter(0)

    def density(self, lag):
        return self.steepness / (4 * lag * jnp.cosh(self.steepness * jnp.log(lag / self.middle) / 2) ** 2)


class Fading(productivities.Productivity):
    """A user's productivity."""

    kappa: float = rj.parameter(0)
    fade: float = rj.parameter(0, time=1)

    def __call__(self, intensity):
        return self.kappa * jnp.exp(-self.fade * intensity)


def mixture(weight, first, second):
    return types.SimpleNamespace(
        pdf=lambda lag: weight * first.pdf(lag) + (1 - weight) * second.pdf(lag),
        cdf=lambda lag: weight * first.cdf(lag) + (1 - weight) * second.cdf(lag),
    )


def spline(knots, levels):
    curve = interpolate.CubicSpline(np.log(knots), np.log(levels), bc_type="natural")

    def productivity(rate):
        nearest = np.clip(np.log(rate), *np.log(knots)[[0, -1]])
        return np.exp(curve(nearest) + curve(nearest, 1) * (np.log(rate) - nearest))

    return productivity


def constant(value):
    return lambda _: value


LINE, PLANE = [[-1.0, 1.0]], [[0.0, 2.0], [1.0, 2.0]]
STEPS = np.array([0.0, 6.0, 9.0, *np.arange(20.0, 2001.0, 20.0)])
STEEP = np.array([0.0, 1.0, 2.0, *np.tile([0.0, 1.0, 0.0, 0.0, 2.0], 20)])[: len(STEPS) - 1]  # rises 20-fold at t = 9
GRID = np.array([[1.0, 3.0], [6.0, 2.0]])
OMORI_CUT = types.SimpleNamespace(
    pdf=lambda lag: (lag <= 50) / (lag + 0.1) / np.log(501),
    cdf=lambda lag: np.log1p(np.minimum(lag, 50) / 0.1) / np.log(501),
)

_WHOLE = stats.gamma(0.4, loc=-0.1, scale=3)  # the tapered kernel is the part of this law above 0
TAPERED = types.SimpleNamespace(
    pdf=lambda lag: _WHOLE.pdf(lag) / _WHOLE.sf(0), cdf=lambda lag: 1 - _WHOLE.sf(np.maximum(lag, 0)) / _WHOLE.sf(0)
)
CASES = {
    "seasonal, saturating, exponential": (
        rj.Model(
            backgrounds.Seasonal(0.3, 7.0, [2.0, 0.3], [-0.5, 0.2]),
            productivities.Saturating(1.5, 2.0),
            kernels.Exponential(2.0),
        ),
        Oracle(
            lambda t: (
                0.3
                * np.exp(np.array([2.0, 0.3]) @ np.cos(np.pi * t * np.array([2, 4]) / 7))
                * np.exp(np.array([-0.5, 0.2]) @ np.sin(np.pi * t * np.array([2, 4]) / 7))
            ),
            lambda rate: 1.5 / (1 + rate / 2),
            stats.expon(scale=0.5),
        ),
    ),
    "steep covariates, power law, peaked Erlang": (
        rj.Model(
            backgrounds.Covariates(0.15, STEPS, STEEP[:, None], [1.5]),
            productivities.PowerLaw(0.8, 0.5),
            kernels.Erlang(4.0, 8),
        ),
        Oracle(
            lambda t: 0.15 * np.exp(1.5 * STEEP[max(np.searchsorted(STEPS, t, "right") - 1, 0)]),
            lambda rate: 0.8 / np.sqrt(rate),
            stats.erlang(8, scale=0.25),
            breaks=tuple(STEPS),
        ),
    ),
    "a user's productivity, mixture, marks": (
        rj.Model(
            backgrounds.Constant(0.5),
            Fading(0.7, 0.05),
            kernels.Mixture([10.0, 0.7], [0.4]),
            productivities.MarkScaling(0.8, 3.0),
        ),
        Oracle(
            constant(0.5),
            lambda rate: 0.7 * np.exp(-0.05 * rate),
            mixture(0.4, stats.expon(scale=0.1), stats.expon(scale=1 / 0.7)),
            lambda marks: np.exp(0.8 * (marks - 3)),
        ),
    ),
    "piecewise, peaked gamma": (
        rj.Model(
            backgrounds.Constant(0.4),
            productivities.Piecewise([1.2, 0.8, 0.3], (0.6, 2.0, 5.0)),
            kernels.Gamma(12.5, 10.0),
        ),
        Oracle(constant(0.4), spline([0.6, 2.0, 5.0], [1.2, 0.8, 0.3]), stats.gamma(12.5, scale=0.1)),
    ),
    "a user's kernel": (
        rj.Model(backgrounds.Constant(0.6), productivities.Constant(0.6), LogLogistic(0.5, 2.5)),
        Oracle(constant(0.6), constant(0.6), stats.fisk(2.5, scale=0.5)),
    ),
    "lognormal, uniform on a line": (
        rj.Model(
            backgrounds.Constant(0.3),
            productivities.Constant(0.6),
            kernels.Lognormal(0.7, 0.3),
            space=spatial.Uniform(region=LINE),
        ),
        Oracle(constant(0.3), constant(0.6), stats.lognorm(0.3, scale=0.7), spread=lambda r: 0 * r + 0.5, region=LINE),
    ),
    "Weibull, exponential in the plane": (
        rj.Model(
            backgrounds.Constant(0.3),
            productivities.Constant(0.8),
            kernels.Weibull(0.8, 0.5),
            space=spatial.Exponential(10.0, region=PLANE),
        ),
        Oracle(
            constant(0.3),
            constant(0.8),
            stats.weibull_min(0.8, scale=0.5),
            spread=lambda r: 100 / (2 * np.pi) * np.exp(-10 * r),
            region=PLANE,
        ),
    ),
    "recursive, Gaussian in the plane, background grid": (
        rj.Model(
            backgrounds.Constant(0.3),
            productivities.PowerLaw(1.2, 0.5),
            kernels.Exponential(1.0),
            space=spatial.Gaussian(0.15, region=PLANE, background=GRID),
        ),
        Oracle(
            constant(0.3),
            lambda rate: 1.2 / np.sqrt(rate),
            stats.expon(),
            spread=lambda r: stats.norm.pdf(r, scale=0.15) * stats.norm.pdf(0, scale=0.15),
            region=PLANE,
            background_shape=lambda place: GRID[int(place[0] >= 1), int(place[1] >= 1.5)] / 3,
        ),
    ),
    "histogram": (
        rj.Model(
            backgrounds.Constant(0.5), productivities.Constant(0.6), kernels.Histogram([0, 0.4, 1, 3], [0.3, 0.6])
        ),
        Oracle(
            constant(0.5),
            constant(0.6),
            stats.rv_histogram(([0.3, 0.42, 0.28], [0, 0.4, 1, 3]), density=False),
            lags=(0.4, 1, 3),
        ),
    ),
    "tapered Omori": (
        rj.Model(backgrounds.Constant(0.5), productivities.Constant(0.7), kernels.TaperedOmori(0.1, 0.6, 3.0)),
        Oracle(constant(0.5), constant(0.7), TAPERED),
    ),
    "ETAS in the plane": (
        rj.Model(
            backgrounds.Constant(0.3),
            productivities.Constant(0.5),
            kernels.Omori(0.1, 1.0, cutoff=50.0),
            productivities.MarkScaling(0.7, 3.0),
            spatial.PowerLaw(0.05, 1.8, region=PLANE),
        ),
        Oracle(
            constant(0.3),
            constant(0.5),
            OMORI_CUT,
            lambda marks: np.exp(0.7 * (marks - 3)),
            lambda r: 0.8 / np.pi * 0.05**1.6 * (r**2 + 0.05**2) ** -1.8,
            PLANE,
        ),
    ),
}
