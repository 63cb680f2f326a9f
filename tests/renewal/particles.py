"""A particle filter of the whole model of docs/counts.md, in NumPy. It shares no code with recjax."""

import numpy as np
from scipy import stats

from tests.renewal.cases import LAGS, WEEK, expected, log_chance


def stream_shares(delay, spread):
    """Of cases at random moments, the share that a stream counts so many periods later, from -1 on."""
    random = np.random.default_rng(0)
    times = (delay + WEEK) * random.lognormal(-(spread**2) / 2, spread, 10**6) / WEEK + random.random(10**6)
    return np.bincount(times.astype(int).clip(max=LAGS), minlength=LAGS + 1) / 10**6


def negative_binomial(random, mean, noise):
    excess = np.maximum(noise - 1 / mean, 1e-9)
    return random.poisson(mean * random.gamma(1 / excess, excess))


def with_outliers(count, mean, noise, stray):
    """The chance of a count, and that of it and no outlier."""
    usual = (1 - stray) * np.exp(log_chance(count, mean, noise))
    return usual + stray * ((1 + count / (2 * mean)) ** -3 - (1 + (count + 1) / (2 * mean)) ** -3), usual


def filtered(terms, links, sizes, first, further=None, shares=None, loadings=None, count=40_000):
    """Each period's log-probability; and the last period's R and complete counts, and the next counts, by particle.

    Args:
        terms: The parameters, by name.
        first, further: The streams' counts so far, by period and group.
        shares, loadings: By period: the share of the first that is in, and the standard deviation of its log.
    """
    random = np.random.default_rng(0)
    shape = count, len(sizes)
    get = lambda name, otherwise=0.0: terms.get(name, otherwise)  # noqa: E731
    past = first[0] * random.lognormal(-np.log(2) / 2, np.log(2) ** 0.5, shape) * np.ones((LAGS, 1, 1))
    sizes_of = {"": shape, "slow_": shape, "common_": (count, 1), "stream_": shape}
    state = {name: random.normal(0, get(f"{name}drift"), size) for name, size in sizes_of.items()}
    state |= {"step": np.zeros((count, 1)), "late": random.normal(size=(count, 1))}
    weights_of = stream_shares(get("stream_delay"), get("stream_spread", 0.3))
    stray, scores = get("stray"), [0.0]

    def drift():
        for name, size in sizes_of.items():
            stays = np.exp(-WEEK / get(f"{name}persistence", 1.0))
            state[name] = stays * state[name] + random.normal(0, get(f"{name}drift") * np.sqrt(1 - stays**2), size)
        state["step"] = stays * state["step"] + random.normal(0, get("stream_step"), (count, 1))

    def steps(chance, variance):
        return (random.random(shape) < chance) * random.normal(-variance / 2, variance**0.5, shape)

    def outlook():
        return expected(past, np.exp(state[""] + state["slow_"] + state["common_"]), links, sizes)

    drift()
    for period in range(1, len(first) + 1):
        state["slow_"] += steps(-np.expm1(-get("jump_rate") * WEEK), 0.5)
        past = past * np.exp(steps(get("shift"), 1.0))
        mean, amplification, r = outlook()
        inherited = (1 - get("unseen")) * amplification**2 / mean
        noise = inherited + get("unseen") / mean + get("error") ** 2
        report = negative_binomial(random, mean, noise)
        if period == len(first):
            return np.array(scores), state["r"], state["final"], report
        share = 1.0 if shares is None else np.minimum(shares[period] * np.exp(loadings[period] * state["late"]), 1)
        chances, usual = with_outliers(first[period], share * mean, noise + (1 / share - 1) / mean, stray)
        ordinary = random.random(shape) * chances < usual
        size = 1 / np.maximum(noise - 1 / mean, 1e-9)
        final = first[period] + random.poisson((1 - share) * random.gamma(size + first[period]) / (size / mean + share))
        final = np.where(ordinary, final, first[period] / share)
        gain = inherited / noise
        factor = 1 + gain * (np.where(ordinary, final, report) / mean - 1)
        spread = inherited * (1 - gain) / factor + 1e-9
        past = np.concatenate([[mean * factor * random.gamma(1 / spread, spread)], past[:-1]])
        state |= {"r": r, "final": final}
        drift()
        if further is not None:
            state["stream_"] += steps(get("shift"), 1.0)
            seen = np.tensordot(weights_of[1:], past, 1) + weights_of[0] * outlook()[0]
            mean = get("stream_ratio") * np.exp(state["stream_"] + state["step"]) * seen
            chances = chances * with_outliers(further[period], mean, 1 / mean + get("stream_error") ** 2, stray)[0]
        weights = chances.prod(axis=1)
        scores.append(np.log(weights.mean()))
        chosen = np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(count) + random.random()) / count)
        past = past[:, chosen.clip(max=count - 1)]
        state = {name: value[chosen.clip(max=count - 1)] for name, value in state.items()}
    raise AssertionError


def normal_scores(samples, reference):
    """The median and the 90% interval of the `samples`, in standard deviations of the `reference` from its own."""
    ours, theirs = (np.quantile(each, [0.05, 0.5, 0.95], axis=0) for each in (samples, reference))
    return (ours - theirs) / ((theirs[2] - theirs[0]) / (2 * stats.norm.ppf(0.95)))
