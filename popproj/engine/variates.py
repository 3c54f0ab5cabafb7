"""Multinomial, binomial and Poisson draws, many at a time.

A count whose mean is small is exact. A larger one is a rounded, nearly normal number with the
binomial's mean, variance and skewness. No draw branches, so the processor makes several at once.

The bits are SplitMix64's, at a place that a key and the cell decide. So a small change to one
cell leaves the draws of the others as they were.
"""

import math
from functools import partial

import numpy as np

from popproj.numerics.arrays import Floats, Integers, as_whole
from popproj.numerics.jit import compiled, compiled_helper

# Both switches avoid round numbers. Equal rates land exactly on those, and then the last bit of a
# rate, which can differ with the horizon, would change the whole draw.
_SMALL_MEAN, _HALF = 8.0 + 1e-7, 0.5 + 1e-9
# A small mean gives a larger count less than once in 100 million draws.
_LARGEST_SMALL_COUNT = 28
# A binomial of this many trials for each expected event is a Poisson.
_TRIALS_AN_EVENT = 2.0**40
SPARE_ROWS = 4
NOWHERE = -1
_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_BITS_OF_ONE = np.float64(1).view(np.uint64)
_MIXERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)

_inlined = partial(compiled_helper, forceinline=True, fastmath={"contract"})


@_inlined
def bits(key: int, index: int) -> int:
    """The 64 random bits at a place in a key's stream. They may serve as a further key."""
    mixed = np.uint64(key) + np.uint64(index + 1) * _GAMMA
    mixed = (mixed ^ (mixed >> np.uint64(30))) * _MIXERS[0]
    mixed = (mixed ^ (mixed >> np.uint64(27))) * _MIXERS[1]
    return np.int64(mixed ^ (mixed >> np.uint64(31)))  # type: ignore[return-value]


@_inlined
def uniform(key: int, index: int) -> float:
    return _as_fraction(bits(key, index))


@_inlined
def _as_fraction(random: int) -> float:
    """The highest 52 bits, as a number from 0 to 1. Converting an integer is not vectorised."""
    one_to_two = np.uint64(np.uint64(random) >> np.uint64(12) | _BITS_OF_ONE).view(np.float64)
    return float(one_to_two - 1)


def derive_keys(keys: Integers, index: int | Integers) -> Integers:
    """Each key's `bits` at this place, as keys for a further purpose."""
    with np.errstate(over="ignore"):
        return np.asarray(bits(keys, index))  # type: ignore[arg-type]


def draw_multinomials(keys: Integers, people: Floats, bounds: Floats) -> Floats:
    """Share `people`, [trajectory, region, ...], among some outcomes. Each trajectory has a key.

    `bounds` are the running sums of weights that are in proportion to the chances. They and the
    result are [trajectory, region, outcome, ...].
    """
    rows, outcomes, counts = math.prod(people.shape[:2]), bounds.shape[2], np.zeros(bounds.shape)
    route_people(
        derive_keys(keys[:, None], np.arange(people.shape[1])).ravel(),
        np.array(people, dtype=float, order="C").reshape(rows, -1),
        np.arange(rows + 1) * outcomes,
        np.full(rows * outcomes, NOWHERE),
        as_whole(bounds, bounds.shape).reshape(rows * outcomes, -1),
        counts.reshape(rows * outcomes, -1),
        np.empty((SPARE_ROWS, people.size // rows)),
    )
    return counts


def draw_binomials(keys: Integers, trials: Floats, part: Floats, whole: Floats) -> Floats:
    """Draw the successes among `trials`, [trajectory, region, ...], at chances of part / whole."""
    return draw_multinomials(keys, trials, np.stack([part, whole], axis=2))[:, :, 0]


def draw_poissons(keys: Integers, means: Floats) -> Floats:
    """Draw a count for each of the `means`, [trajectory, region, ...]."""
    trials = np.ceil(means + 1) * _TRIALS_AN_EVENT
    return draw_binomials(keys, trials, means, trials)


@compiled
def route_people(
    keys: Integers,
    people: Floats,
    starts: Integers,
    targets: Integers,
    bounds: Floats,
    counts: Floats,
    spare: Floats,
) -> None:
    """Pass `people`, [node, cell], through a network until none are left. They keep their cell.

    Each node has a key, and the ways from its place in `starts` to the next. A way leads to its
    node in `targets`, or `NOWHERE`. `bounds`, [way, cell], are a node's running sums of weights.
    Those who take a way are added to `counts`. `spare` has rows to work in.
    """
    (nodes, cells), visit, idle = people.shape, 0, 0
    while idle < nodes:
        sweep, node = divmod(visit, nodes)
        waiting, first, last = people[node], starts[node], starts[node + 1] - 1
        total, key = count_people(waiting), bits(keys[node], sweep)
        visit, idle = visit + 1, 1 if total else idle + 1
        if total > (last - first) * cells:
            rest = spare[-1]
            for way in range(last, first - 1, -1):
                if way > first:
                    _draw_row(
                        bits(key, way - first), waiting, bounds[way - 1], bounds[way], rest, spare
                    )
                taken, reached = counts[way], spare[0] if targets[way] < 0 else people[targets[way]]
                for cell in range(cells):
                    others = rest[cell] if way > first else 0.0
                    taken[cell] += waiting[cell] - others
                    reached[cell] += waiting[cell] - others
                    waiting[cell] = others
            continue
        widest = 1
        while 4 * widest <= last - first:
            widest *= 4
        for cell in range(cells if total else 0):
            for person in range(int(waiting[cell])):
                point, way, span = (
                    uniform(key, person * cells + cell) * bounds[last, cell],
                    first,
                    widest,
                )
                # Halving would be compiled to branches, which are guessed wrongly half the time.
                while span:
                    below = 0
                    for quarter in range(1, 4):
                        below += (
                            bounds[np.uint64(min(way + quarter * span - 1, last)), cell] <= point
                        )
                    way, span = min(way + below * span, last), span >> 2
                counts[way, cell] += 1
                if targets[way] >= 0:
                    people[targets[way], cell] += 1
            waiting[cell] = 0.0


@partial(compiled_helper, fastmath={"contract"})
def _draw_row(
    key: int, trials: Floats, part: Floats, whole: Floats, out: Floats, spare: Floats
) -> None:
    """Draw binomials into `out`. One long loop would wait on itself, so there are several."""
    odds, points, probabilities, unfinished = spare[0], spare[1], spare[2], 0
    for cell in range(len(out)):
        share = part[cell] / whole[cell] if part[cell] > 0 else 0.0
        chance = share if part[cell] <= _HALF * whole[cell] else 1 - share
        is_small, random = trials[cell] * chance < _SMALL_MEAN, bits(key, cell)
        point, large = _as_fraction(random), _round_normal(trials[cell], chance, random)
        out[cell], points[cell] = 0.0 if is_small else large, point if is_small else -1.0
        odds[cell] = chance if is_small else 0.0
        unfinished += is_small
    for cell in range(len(out) if unfinished else 0):
        odds[cell] /= 1 - odds[cell]
        probabilities[cell] = _chance_of_none(trials[cell], odds[cell])
    # A small count is the number of terms of its distribution that fit below its point.
    first = 0
    while unfinished and first < _LARGEST_SMALL_COUNT:
        unfinished = 0
        for cell in range(len(out)):
            point, probability, count = points[cell], probabilities[cell], out[cell]
            for more in range(4):
                point -= probability
                count += 1.0 if point >= 0 else 0.0
                probability *= (
                    (trials[cell] - (first + more)) * odds[cell] * (1 / (first + more + 1))
                )
            points[cell], probabilities[cell], out[cell] = point, probability, count
            unfinished += point >= 0
        first += 4
    for cell in range(len(out)):
        count = min(out[cell], trials[cell])
        out[cell] = count if part[cell] <= _HALF * whole[cell] else trials[cell] - count


@_inlined
def _chance_of_none(trials: float, odds: float) -> float:
    """(1 + odds) ** -trials, for a small mean and odds of at most one."""
    # Series take the place of log and exp, which the processor would do one at a time.
    root, logarithm, probability = odds / (2 + odds), 0.0, 1.0
    for power in range(17, 0, -2):
        logarithm = logarithm * (root * root) + 2 / power
    for power in range(12, 0, -1):
        probability = 1 - probability * (trials * root * logarithm * (1 / 16 / power))
    for _ in range(4):
        probability *= probability
    return probability


@_inlined
def _round_normal(trials: float, chance: float, random: int) -> float:
    """A count with the binomial's mean and variance, which is never negative if its mean is large.

    It comes from a sum of four uniform numbers, so lies within about 3.5 sds of that mean.
    """
    total = (random & 1023) + (random >> 10 & 1023) + (random >> 20 & 1023) + (random >> 30 & 1023)
    normal = (float(np.int32(total)) - 2 * 1023) * (math.sqrt(3) / 1024)
    mean, skew = trials * chance, (1 - 2 * chance) * (1 / 5.1)
    # The square, whose variance is 1.7, and the rounding bring some of the variance.
    sd = math.sqrt(max(mean * (1 - chance) - 1.7 * skew * skew - 1 / 6, 0.0))
    return float(np.floor(mean + sd * normal + skew * (normal * normal - 1) + _as_fraction(random)))


@partial(compiled_helper, fastmath={"reassoc"})
def count_people(people: Floats) -> float:
    """Add up whole numbers, whose sum is the same in any order."""
    total = 0.0
    for cell in range(len(people)):
        total += people[cell]
    return total
