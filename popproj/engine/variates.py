"""Exact binomial and Poisson draws for compiled loops.

NumPy's are made for many draws with the same parameters. Here every draw has its own, and these
take under half the time. Small means are drawn by inversion, and large ones by Hörmann's
transformed rejection (BTRS and PTRS, 1993). The letters a, b, u, u_s and v are his. The bits are
those of NumPy's SFC64.
"""

import math

import numpy as np
from numpy.typing import NDArray

from popproj.numerics.jit import compiled_helper

State = NDArray[np.uint64]

# Both switches avoid round numbers. Equal rates land exactly on those, and then the last bit of a
# rate, which can differ with the horizon, would change the whole draw.
_SMALL_MEAN, _HALF = 24.0 + 1e-7, 0.5 + 1e-9
# Beyond this count, a small mean's tail is thinner than the gap between two uniform numbers.
_RECIPROCALS = 1 / np.arange(1.0, 100.0)
_SHORT_PRODUCT = 20


def state_of(rng: np.random.Generator) -> State:
    return np.asarray(rng.bit_generator.random_raw(4))


@compiled_helper
def bits(state: State) -> np.uint64:
    """Advance the generator, and return 64 random bits."""
    first, second, third, counter = state[0], state[1], state[2], state[3]
    drawn: np.uint64 = first + second + counter
    state[0] = second ^ (second >> np.uint64(11))
    state[1] = third + (third << np.uint64(3))
    state[2] = ((third << np.uint64(24)) | (third >> np.uint64(40))) + drawn
    state[3] = counter + np.uint64(1)
    return drawn


@compiled_helper
def uniform(state: State) -> float:
    return float(np.int64(bits(state) >> np.uint64(11))) * 2.0**-53


@compiled_helper
def binomial(state: State, trials: int, part: float, whole: float) -> int:
    """Draw the successes among `trials`, each of which succeeds with chance `part / whole`."""
    if trials == 0 or part <= 0:
        return 0
    if part >= whole:
        return trials
    rarer = part if part < _HALF * whole else whole - part
    chance, odds = rarer / whole, rarer / (whole - rarer)
    if trials * chance < _SMALL_MEAN:
        count = _draw_by_inversion(
            state, math.exp(trials * math.log1p(-chance)), trials * odds, odds
        )
        count = min(count, trials)
    else:
        count = _large_binomial(state, trials, chance, odds)
    return count if rarer == part else trials - count


@compiled_helper
def poisson(state: State, mean: float) -> int:
    if not mean >= _SMALL_MEAN:
        return _draw_by_inversion(state, math.exp(-mean), mean, 0.0) if mean > 0 else 0
    b = 0.931 + 2.53 * math.sqrt(mean)
    a, squeeze = 0.02483 * b - 0.059, 0.9277 - 3.6224 / (b - 2)
    while True:
        u, v = uniform(state) - 0.5, uniform(state)
        u_s = 0.5 - abs(u)
        count = np.floor((2 * a / u_s + b) * u + mean + 0.43)
        if u_s >= 0.07 and v <= squeeze:
            return int(count)
        if count >= 0 and (u_s >= 0.013 or v <= u_s):
            v *= (1.1239 + 1.1328 / (b - 3.4)) / (a / u_s**2 + b)
            if math.log(v) <= count * math.log(mean) - mean - math.lgamma(count + 1):
                return int(count)


@compiled_helper
def _draw_by_inversion(state: State, chance: float, numerator: float, decrement: float) -> int:
    """Draw a count whose chance of being zero is `chance`.

    The others follow from P(k + 1) = P(k) (numerator - k decrement) / (k + 1).
    """
    while True:
        point, probability = uniform(state), chance
        for count in range(len(_RECIPROCALS)):
            if point < probability:
                return count
            point -= probability
            probability *= (numerator - count * decrement) * _RECIPROCALS[count]


@compiled_helper
def _large_binomial(state: State, trials: int, chance: float, odds: float) -> int:
    """Draw by transformed rejection, for a chance of at most `_HALF`."""
    sd = math.sqrt(trials * chance * (1 - chance))
    b = 1.15 + 2.53 * sd
    a = 0.0248 * b - 0.0873 + 0.01 * chance
    while True:
        u, v = uniform(state) - 0.5, uniform(state)
        u_s = 0.5 - abs(u)
        count = np.floor((2 * a / u_s + b) * u + trials * chance + 0.5)
        if u_s >= 0.07 and v <= 0.92 - 4.2 / b:
            return int(count)
        if 0 <= count <= trials:
            v *= (2.83 + 5.1 / b) * sd / (a / u_s**2 + b)
            if v <= _over_mode(int(count), int((trials + 1) * chance), trials, odds):
                return int(count)


@compiled_helper
def _over_mode(count: int, mode: int, trials: int, odds: float) -> float:
    """The binomial chance of a count over that of the mode."""
    if abs(count - mode) > _SHORT_PRODUCT:
        factorials = math.lgamma(mode + 1.0) - math.lgamma(count + 1.0)
        factorials += math.lgamma(trials - mode + 1.0) - math.lgamma(trials - count + 1.0)
        return math.exp(factorials + (count - mode) * math.log(odds))
    rising = falling = 1.0
    for successes in range(min(count, mode), max(count, mode)):
        rising, falling = rising * ((trials - successes) * odds), falling * (successes + 1)
    return rising / falling if count > mode else falling / rising
