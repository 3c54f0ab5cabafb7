"""Exact binomial and Poisson draws for compiled loops.

NumPy's are made for many draws with the same parameters. Here every draw has its own, and these
take under half the time. Small means are drawn by inversion, and large ones by Hörmann's
transformed rejection (BTRS and PTRS, 1993). The bits are those of NumPy's SFC64.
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
    """Each trial succeeds with chance `part / whole`."""
    if trials == 0 or part <= 0:
        return 0
    if part >= whole:
        return trials
    rarer = part if part < _HALF * whole else whole - part
    chance, odds = rarer / whole, rarer / (whole - rarer)
    if trials * chance < _SMALL_MEAN:
        count = _inverted(state, math.exp(trials * math.log1p(-chance)), trials * odds, odds)
        count = min(count, trials)
    else:
        count = _large_binomial(state, trials, chance, odds)
    return count if rarer == part else trials - count


@compiled_helper
def poisson(state: State, mean: float) -> int:
    if not mean >= _SMALL_MEAN:
        return _inverted(state, math.exp(-mean), mean, 0.0) if mean > 0 else 0
    slope = 0.931 + 2.53 * math.sqrt(mean)
    bend, squeeze = 0.02483 * slope - 0.059, 0.9277 - 3.6224 / (slope - 2)
    while True:
        across, height = uniform(state) - 0.5, uniform(state)
        edge = 0.5 - abs(across)
        count = np.floor((2 * bend / edge + slope) * across + mean + 0.43)
        if edge >= 0.07 and height <= squeeze:
            return int(count)
        if count >= 0 and (edge >= 0.013 or height <= edge):
            height *= (1.1239 + 1.1328 / (slope - 3.4)) / (bend / edge**2 + slope)
            if math.log(height) <= count * math.log(mean) - mean - math.lgamma(count + 1):
                return int(count)


@compiled_helper
def _inverted(state: State, chance: float, growth: float, slowing: float) -> int:
    """`chance` is that of zero, and P(k + 1) = P(k) (growth - k slowing) / (k + 1)."""
    while True:
        point, own = uniform(state), chance
        for count in range(len(_RECIPROCALS)):
            if point < own:
                return count
            point -= own
            own *= (growth - count * slowing) * _RECIPROCALS[count]


@compiled_helper
def _large_binomial(state: State, trials: int, chance: float, odds: float) -> int:
    """For a chance of at most `_HALF`."""
    sd = math.sqrt(trials * chance * (1 - chance))
    slope = 1.15 + 2.53 * sd
    bend = 0.0248 * slope - 0.0873 + 0.01 * chance
    while True:
        across, height = uniform(state) - 0.5, uniform(state)
        edge = 0.5 - abs(across)
        count = np.floor((2 * bend / edge + slope) * across + trials * chance + 0.5)
        if edge >= 0.07 and height <= 0.92 - 4.2 / slope:
            return int(count)
        if 0 <= count <= trials:
            height *= (2.83 + 5.1 / slope) * sd / (bend / edge**2 + slope)
            if height <= _over_mode(int(count), int((trials + 1) * chance), trials, odds):
                return int(count)


@compiled_helper
def _over_mode(count: int, mode: int, trials: int, odds: float) -> float:
    """The binomial chance of a count over that of the mode."""
    if abs(count - mode) > _SHORT_PRODUCT:
        factorials = math.lgamma(mode + 1.0) - math.lgamma(count + 1.0)
        factorials += math.lgamma(trials - mode + 1.0) - math.lgamma(trials - count + 1.0)
        return math.exp(factorials + (count - mode) * math.log(odds))
    rising = falling = 1.0
    for own in range(min(count, mode), max(count, mode)):
        rising, falling = rising * ((trials - own) * odds), falling * (own + 1)
    return rising / falling if count > mode else falling / rising
