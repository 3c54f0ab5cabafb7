"""The compiled loops that weigh and draw the destinations of one trajectory's movers.

A cell is a sex and an age at the end of the step, and with groups a group. Its cohort has three
spells: the first half at the age below, the first half in the open group, and the second half.
"""

import numpy as np

from popproj.engine.variates import bits, uniform
from popproj.numerics.arrays import Floats, Integers
from popproj.numerics.jit import compiled, compiled_helper

_LOW_BITS = 2**32 - 1


@compiled
def weigh_ways(
    starts: Integers,
    others: Integers,
    senders: Floats,
    listed: Floats,
    attraction: Floats,
    further: Floats,
    bounds: Floats,
) -> None:
    """Fill `bounds`, [way, cell], with each region's running sums of weights.

    Its ways are its listed pairs, and then those of `further`, [region, way, cell]. A pair's
    weight in a spell is `senders * listed * attraction`, of which `listed` is [pair, spell, cell
    or 1] and the others are [region, spell, cell].
    """
    cells, more = bounds.shape[1], further.shape[1]
    for region in range(len(senders)):
        sending = senders[region]
        for pair in range(starts[region], starts[region + 1] + more):
            way, is_first = pair + region * more, pair == starts[region]
            sums, before = bounds[way], bounds[way - 1]
            if pair >= starts[region + 1]:
                weights = further[region, pair - starts[region + 1]]
                for cell in range(cells):
                    sums[cell] = weights[cell] + (0.0 if is_first else before[cell])
                continue
            pull, factors, is_by_cell = attraction[others[pair]], listed[pair], listed.shape[2] > 1
            for cell in range(cells):
                total = 0.0 if is_first else before[cell]
                for spell in range(3):
                    factor = factors[spell, cell] if is_by_cell else factors[spell, 0]
                    total += sending[spell, cell] * factor * pull[spell, cell]
                sums[cell] = total


def scatter_movers(
    key: int, movers: Floats, bounds: Floats, flows: Floats, arrivals: Floats
) -> None:
    """Send `movers`, [region, cell], to any other region, and add them to `arrivals`.

    `bounds`, [cell, 1 + region], are zero and the running sums of the attraction. `flows` is
    [group, origin, destination].
    """
    totals, regions = movers.sum(axis=0).astype(np.int64), len(movers)
    sizes = (regions, regions, 8 * regions + 2, totals.max() + 1)
    spare = (np.empty(size, np.int64) for size in sizes)
    _scatter(key, movers, totals, bounds, flows, arrivals, *spare)


@compiled
def _scatter(
    key: int,
    movers: Floats,
    totals: Integers,
    bounds: Floats,
    flows: Floats,
    arrivals: Floats,
    arrived: Integers,
    limits: Integers,
    guide: Integers,
    places: Integers,
) -> None:
    regions, cells = movers.shape
    for cell in range(cells):
        if not totals[cell]:
            continue
        sums, sent, first = bounds[cell], flows[cell * len(flows) // cells], 0
        whole = max(sums[regions], 1e-300)
        for region in range(regions):
            limits[region], arrived[region] = int(sums[region + 1] / whole * 2.0**32), 0
        # Whatever the weights are, a search must end within the arrays.
        limits[regions - 1] = 2**32
        _draw_regions(bits(key, 2 * cell), totals[cell], limits, guide, places)
        for origin in range(regions):
            stop = first + int(movers[origin, cell])
            for person in range(first, stop):
                other = places[np.uint64(person)]
                if other == origin:
                    other = _find_other(uniform(bits(key, 2 * cell + 1), person), sums, origin)
                arrived[np.uint64(other)] += 1
                sent[origin, np.uint64(other)] += 1
            first = stop
        for region in range(regions):
            if arrived[region]:
                arrivals[region, cell] += arrived[region]


@compiled_helper
def _draw_regions(key: int, count: int, limits: Integers, guide: Integers, out: Integers) -> None:
    """Put `count` regions in `out`. Each is the first whose limit is above 32 random bits."""
    # An entry of the guide is a region at or before those that hold its span of points.
    entries, latest = min(len(guide) - 2, 2 * count), 0
    for entry in range(entries):
        guide[entry] = 0
    for region in range(len(limits)):
        guide[np.uint64((limits[region] * entries >> 32) + 1)] = region + 1
    for entry in range(entries):
        latest = guide[entry] = max(guide[entry], latest)
    for pair in range((count + 1) // 2):
        random = bits(key, pair)
        out[2 * pair], out[2 * pair + 1] = random & _LOW_BITS, random >> 32 & _LOW_BITS
    for person in range(count):
        point = out[person]
        region = guide[np.uint64(point * entries >> 32)]
        # The first step is often needed, and takes no branch.
        region += point >= limits[np.uint64(region)]
        while point >= limits[np.uint64(region)]:
            region += 1
        out[person] = region


@compiled_helper
def _find_other(share: float, sums: Floats, origin: int) -> int:
    """The region at this share of the others' weight. The origin might hold nearly all of it."""
    low, high, below, above = 0, len(sums) - 1, sums[origin], sums[origin + 1]
    point = share * (sums[high] - (above - below))
    point = point if point < below else above + (point - below)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if sums[middle] <= point else (low, middle)
    return low if low != origin else (origin + 1) % (len(sums) - 1)
