"""The model by direct summation. It shares no code with recjax."""

import dataclasses
from collections.abc import Callable

import mpmath
import numpy as np
from scipy import integrate


@dataclasses.dataclass
class Oracle:
    background: Callable  # of time
    productivity: Callable  # of intensity
    delay: object  # with pdf and cdf, like a SciPy distribution
    mark_factor: Callable = np.ones_like
    spread: Callable | None = None  # of distance
    region: list | None = None
    background_shape: Callable = lambda place: 1.0
    breaks: tuple = ()  # times at which the background jumps
    lags: tuple = ()  # at which the kernel does

    def observe(self, times, marks=None, locations=None):
        self.times, self.locations = np.asarray(times, float), locations
        factors = self.mark_factor(np.zeros(len(times)) if marks is None else marks)
        self.offspring, self.rates = np.zeros(len(times)), np.zeros(len(times))
        for i, time in enumerate(times):
            self.rates[i] = self.intensity(time, None if locations is None else locations[i])
            self.offspring[i] = self.productivity(self.rates[i]) * factors[i]
        self.inside = np.ones(len(times)) if locations is None else np.array([self.mass(at) for at in locations])
        return self

    def contributions(self, time, place=None):
        earlier, terms = self.times < time, np.zeros(len(self.times))
        terms[earlier] = self.offspring[earlier] * self.delay.pdf(time - self.times[earlier])
        return terms if place is None else terms * self.spread(np.linalg.norm(place - self.locations, axis=1))

    def intensity(self, time, place=None):
        shape = 1.0 if place is None else self.background_shape(place)
        return self.background(time) * shape + self.contributions(time, place).sum()

    def total_intensity(self, time):
        return self.background(time) * self.area + self.contributions(time) @ self.inside

    @property
    def area(self):
        return 1.0 if self.region is None else np.prod(np.diff(self.region))

    def mass(self, place):
        """The spread's integral over the region, on Cartesian panels that shrink towards the parent."""
        nodes, weights = np.polynomial.legendre.leggauss(12)
        axes = []
        for (low, high), at in zip(self.region, place, strict=True):
            edges = np.append(0, np.geomspace(1e-6, 1, 25))
            edges = np.concatenate([(low - at) * edges[::-1], (high - at) * edges[1:]])
            half = np.diff(edges)[:, None] / 2
            axes.append(((edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()))
        if len(axes) == 1:
            return self.spread(np.abs(axes[0][0])) @ axes[0][1]
        return axes[0][1] @ self.spread(np.hypot(axes[0][0][:, None], axes[1][0])) @ axes[1][1]

    def quadrature(self, function, start, end):
        edges = np.unique(
            np.clip([start, *self.times, *self.breaks, *np.add.outer(self.times, self.lags).ravel(), end], start, end)
        )
        pieces = zip(edges[:-1], edges[1:], strict=True)  # noqa: RUF007
        return sum(integrate.quad(function, low, high, epsabs=1e-12, epsrel=1e-12)[0] for low, high in pieces)

    def log_likelihood(self, start, end):
        shares = self.delay.cdf(end - self.times) - self.delay.cdf(np.maximum(start - self.times, 0))
        expected = self.area * self.quadrature(self.background, start, end) + self.offspring @ (shares * self.inside)
        return np.log(self.rates[self.times >= start]).sum() - expected


def precise(params, times, start, end, paper=False):
    """The exponential model's log-likelihood in mpmath. Times before `start` are history."""
    mu, kappa, beta, alpha = map(mpmath.mpf, params)
    times, offspring, total = sorted(map(mpmath.mpf, times)), [], -mu * (mpmath.mpf(end) - start)
    for time in times:
        earlier = zip(times, offspring, strict=False)
        rate = mu + sum(h * beta * mpmath.exp(-beta * (time - t)) for t, h in earlier if t < time)
        offspring.append(kappa * rate**-alpha)
        left = 0 if paper else mpmath.exp(-beta * (end - time))
        total -= offspring[-1] * (mpmath.exp(-beta * max(start - time, 0)) - left)
        total += mpmath.log(rate) if time >= start else 0
    return total


def precise_derivatives(params, *window, **options):
    """The value, gradient and Hessian of `precise`, at 40 digits."""
    steps = np.eye(4, dtype=int)

    def derivative(orders):
        return float(mpmath.diff(lambda *point: precise(point, *window, **options), list(params), orders.tolist()))

    with mpmath.workdps(40):
        gradient = [derivative(step) for step in steps]
        return (
            derivative(0 * steps[0]),
            np.array(gradient),
            np.array([[derivative(a + b) for a in steps] for b in steps]),
        )
