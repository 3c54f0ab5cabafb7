"""Multinomial, binomial and Poisson draws, many at a time.

A count whose mean is small is exact. A larger one is a rounded, nearly normal number with the
binomial's mean, variance and skewness. No draw branches, so the processor makes several at once.

The bits are SplitMix64's, at a place that a key and the cell decide. So a small change to one
cell leaves the draws of the others as they were.
"""

import math
from functools import partial

import numpy as np
from numpy.typing import NDArray

from popproj.numerics.arrays import Floats, Integers, as_contiguous
from popproj.numerics.jit import compiled, compiled_helper

# These thresholds avoid round numbers. Equal rates land exactly on those, and then the last bit of
# a rate, which can differ with the horizon, would change the whole draw.
_SMALL_MEAN, _HALF = 8.0 + 1e-7, 0.5 + 1e-9
# A small mean gives a larger count less than once in 100 million draws.
_LARGEST_SMALL_COUNT = 28
# A binomial of this many trials for each expected event is a Poisson.
_TRIALS_AN_EVENT = 2.0**40
_LEAST_TERM = np.float32(1e-9)
# Placing one person takes about as long as this many binomials.
_COST_OF_A_PERSON = 2.0
Singles = NDArray[np.float32]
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
        as_contiguous(bounds, bounds.shape).reshape(rows * outcomes, -1),
        np.zeros((0, 1)),
        counts.reshape(rows * outcomes, -1),
        np.arange(rows * outcomes),
        *make_scratch(math.prod(people.shape[2:])),
    )
    return counts


def draw_binomials(keys: Integers, trials: Floats, part: Floats, whole: Floats) -> Floats:
    """Draw the successes among `trials`, [trajectory, region, ...], at chances of part / whole."""
    return draw_multinomials(keys, trials, np.stack([part, whole], axis=2))[:, :, 0]


def draw_poissons(keys: Integers, means: Floats) -> Floats:
    """Draw a count for each of the `means`, [trajectory, region, ...]."""
    trials = np.ceil(means + 1) * _TRIALS_AN_EVENT
    return draw_binomials(keys, trials, means, trials)


def make_scratch(cells: int) -> tuple[Floats, Singles]:
    """The last two arguments of `route_people`, since a compiled loop may make no arrays."""
    return np.zeros((2, cells)), np.empty((5, cells), np.float32)


@compiled
def route_people(
    keys: Integers,
    people: Floats,
    starts: Integers,
    targets: Integers,
    bounds: Floats,
    totals: Floats,
    counts: Floats,
    rows: Integers,
    spare: Floats,
    singles: Singles,
) -> None:
    """Pass `people`, [node, cell], through a network until none are left. They keep their cell.

    Each node has a key, and the ways from its place in `starts` to the next. A way leads to its
    node in `targets`, or `NOWHERE`. `bounds`, [way, cell], are a node's running sums of weights.

    Those who take a way are added to its row of `counts`, [row, cell]. If its entry in `rows` is
    `NOWHERE`, they are added to `totals` instead, which is [way, equal span of cells].
    `spare` and `singles` are working space, from `make_scratch`.
    """
    (nodes, cells), visit, idle = people.shape, 0, 0
    rest, taken, size = spare[0], spare[1], cells // totals.shape[1]
    while idle < nodes:
        sweep, node = divmod(visit, nodes)
        waiting, first, last = people[node], starts[node], starts[node + 1] - 1
        total, key = _count_people(waiting), bits(keys[node], sweep)
        visit, idle = visit + 1, 1 if total else idle + 1
        if total * _COST_OF_A_PERSON > (last - first) * cells:
            for way in range(last, first - 1, -1):
                if way > first:
                    _draw_row(
                        bits(key, way - first), waiting, bounds[way - 1], bounds[way], rest, singles
                    )
                for cell in range(cells):
                    others = rest[cell] if way > first else 0.0
                    taken[cell], waiting[cell] = waiting[cell] - others, others
                if targets[way] >= 0:
                    _add(taken, people[targets[way]])
                if rows[way] >= 0:
                    _add(taken, counts[rows[way]])
                for span in range(totals.shape[1] if rows[way] < 0 else 0):
                    totals[way, span] += _count_people(taken[span * size : (span + 1) * size])
            continue
        # Reading the bounds in order brings them into the cache faster than the searches would.
        for way in range(first, last if 4 * total > cells else first):
            rest[0] += _count_people(bounds[way])
        widest = 1
        while 4 * widest <= last - first:
            widest *= 4
        for cell in range(cells if total else 0):
            for person in range(int(waiting[cell])):
                point = uniform(key, person * cells + cell) * bounds[last, cell]
                way, width = first, widest
                # Halving would be compiled to branches, which are guessed wrongly half the time.
                while width:
                    below = 0
                    for quarter in range(1, 4):
                        below += (
                            bounds[np.uint64(min(way + quarter * width - 1, last)), cell] <= point
                        )
                    way, width = min(way + below * width, last), width >> 2
                if rows[way] >= 0:
                    counts[rows[way], cell] += 1
                else:
                    totals[way, np.uint32(cell) // np.uint32(size)] += 1
                if targets[way] >= 0:
                    people[targets[way], cell] += 1
            waiting[cell] = 0.0


@compiled_helper
def _add(counts: Floats, totals: Floats) -> None:
    for cell in range(len(totals)):
        totals[cell] += counts[cell]


@partial(compiled_helper, fastmath={"contract"})
def _draw_row(
    key: int, trials: Floats, part: Floats, whole: Floats, out: Floats, spare: Singles
) -> None:
    """Draw binomials into `out`. One long loop would wait on itself, so there are several.

    Small counts are found in single precision, which doubles the speed.
    """
    means, odds, points, probabilities, counts = spare[0], spare[1], spare[2], spare[3], spare[4]
    zero, one, unfinished = np.float32(0), np.float32(1), 0
    for cell in range(len(out)):
        out[cell] = np.int64(bits(key, cell)).view(np.float64)
    for cell in range(len(out)):
        # All is read and worked out before any choice: masked loads and stores are slow.
        people, share = trials[cell], part[cell] / max(whole[cell], 1e-300)
        random = int(np.float64(out[cell]).view(np.int64))
        chance = share if part[cell] <= _HALF * whole[cell] else 1 - share
        is_small, large = people * chance < _SMALL_MEAN, _round_normal(people, chance, random)
        small = 1.0 if is_small else 0.0
        # More bits than single precision holds could round to one, and bring an impossible event.
        point = np.float32(np.int32(random >> 40 & 0xFFFFFF)) * np.float32(2.0**-24)
        out[cell], points[cell] = large - small * large, point + 2 * (small - 1)
        means[cell], odds[cell] = small * people * chance, chance
        counts[cell] = zero
        unfinished += is_small
    for cell in range(len(out) if unfinished else 0):
        means[cell], odds[cell] = means[cell] / (one - odds[cell]), odds[cell] / (one - odds[cell])
        probabilities[cell] = _chance_of_none(means[cell], odds[cell])
    # A small count is the number of terms of its distribution that fit below its point.
    first = 0
    while unfinished and first < _LARGEST_SMALL_COUNT:
        left = np.int32(0)
        for cell in range(len(out)):
            point, probability, count = points[cell], probabilities[cell], counts[cell]
            for more in range(4):
                point -= probability
                # Rounding may leave a point above the sum of all terms.
                count += one if (point >= zero) & (probability > _LEAST_TERM) else zero
                factor = means[cell] - np.float32(first + more) * odds[cell]
                probability = max(
                    probability * (factor * (one / np.float32(first + more + 1))), _LEAST_TERM
                )
            points[cell], probabilities[cell], counts[cell] = point, probability, count
            left = np.int32(left + ((point >= zero) & (probability > _LEAST_TERM)))
        first, unfinished = first + 4, int(left)
    for cell in range(len(out)):
        people = trials[cell]
        drawn = min(out[cell] + counts[cell], people)
        out[cell] = drawn if part[cell] <= _HALF * whole[cell] else people - drawn


@_inlined
def _chance_of_none(scaled: np.float32, odds: np.float32) -> np.float32:
    """(1 + odds) ** -trials, for odds of at most one. `scaled` is the trials times the odds."""
    # Series take the place of log and exp, which the processor would do one at a time.
    one, two = np.float32(1), np.float32(2)
    unit, logarithm, loss = one / (two + odds), np.float32(0), np.float32(0)
    for power in range(13, 0, -2):
        logarithm = logarithm * (odds * unit * (odds * unit)) + np.float32(2 / power)
    for power in range(9, 0, -1):
        loss = (one - loss) * (scaled * unit * logarithm * np.float32(1 / 16 / power))
    for _ in range(2):
        loss *= two - loss
    # One less the chance is the more precise where it is small, and the chance itself elsewhere.
    probability = one - loss
    for _ in range(2):
        loss, probability = loss * (two - loss), probability * probability
    return one - loss if loss < one / two else probability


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
def _count_people(people: Floats) -> float:
    """Add up whole numbers, whose sum is the same in any order."""
    total = 0.0
    for cell in range(len(people)):
        total += people[cell]
    return total
