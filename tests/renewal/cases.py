"""The equations of docs/counts.md by direct sums in NumPy, for an exponential kernel. It shares no code with recjax."""

import numpy as np
from scipy import stats

import recjax as rj

MU, BETA, ALPHA, WEEK, LAGS = 0.3, 0.2, 0.15, 7.0, 8
LINKS, SIZES = np.array([[1.2, 0.2, 0.0], [0.1, 1.0, 0.1], [0.05, 0.0, 1.1]]), np.array([0.5, 1.0, 1.5])


def grouped(reporting=None, **terms):
    plain = rj.coupled(MU, LINKS, BETA, ALPHA)
    return plain._replace(transmission=rj.Transmission(**terms, sizes=SIZES, lags=LAGS), reporting=reporting)


def weeks(values, **labels):
    return rj.Counts.from_bins(WEEK * np.arange(len(values) + 1), values, time_unit="day", **labels)


def expected(past, factor, links=LINKS, sizes=SIZES):
    """The next week's mean, amplification and R. `past` has the last LAGS weeks of cases, latest first, on axis 0."""
    left = np.exp(-BETA * WEEK * np.arange(LAGS)) * -np.expm1(-BETA * WEEK) / (BETA * WEEK)
    left[0] += 0.01 * (1 - left[0]) ** 8
    within, later = 1 - left[0], -np.diff(left, append=0) / left[0]
    caused = np.tensordot(later, past * ((past + 0.5) / (WEEK * sizes)) ** -ALPHA, 1)
    own, other = caused * np.diag(links), caused @ (links - np.diag(np.diag(links)))
    r = factor * own / np.tensordot(later, past + 1e-12, 1)
    x = within * (r - 1) / (1 - within)
    amplification = np.where(r <= 1, 1 / (1 - within * np.minimum(r, 1)), (1 + x + x**2) / (1 - within))
    outside = MU * WEEK * sizes + factor * other
    mean = amplification * (outside + factor * (1 - within) * own)
    infectious = (1 - within) * np.tensordot(later, past, 1) + within * mean
    return mean, amplification, r + outside / (infectious + 1 / left.sum())


def log_chance(count, mean, noise):
    size = 1 / (noise - 1 / mean)
    return stats.nbinom.logpmf(count, size, size / (size + mean))


def late(final, chances, edges=None, **labels):
    """Counts as they stood at the end of their last period. `chances` of each delay broadcast over `final`."""
    final = np.asarray(final, int)
    reports = np.moveaxis(np.random.default_rng(0).multinomial(final, chances).cumsum(axis=-1), -1, 1)
    return triangle(reports, edges, **labels)


def triangle(reports, edges=None, **labels):
    """The same from all the reports that will ever come."""
    period, delay = np.indices(reports.shape)[:2]
    last = np.minimum(len(reports) - 1 - period[:, :1], reports.shape[1] - 1)
    edges = np.arange(len(reports) + 1) if edges is None else edges
    known = np.where(period + delay < len(reports), reports, np.nan)
    return rj.Counts.from_bins(edges, np.take_along_axis(reports, last, 1)[:, 0], reports=known, **labels)


def held(model, counts):
    """A fit that keeps every parameter of the model, and adds no default term."""
    model = model._replace(transmission=model.transmission or rj.Transmission(lags=64))
    return rj.fit(counts, model, fixed=model.params)


def by_cori(r, start=20, seed=0, imported=0):
    """Daily cases by the model of Cori and others, whose generation time has a mean of 4 and a deviation of 1.65."""
    random, local, arrived = np.random.default_rng(seed), [], np.resize(imported, len(r))
    infectious = [start] * 7
    for value, outside in zip(r, arrived, strict=True):
        local.append(random.poisson(value * np.dot(infectious[:-8:-1], [0.05, 0.15, 0.25, 0.2, 0.15, 0.1, 0.1])))
        infectious.append(local[-1] + outside)
    return np.array(local)
