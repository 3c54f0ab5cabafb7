"""The compiled loops that weigh and draw the destinations of one trajectory's movers.

A cell is a sex and an age at the end of the step, and with groups a group. Its cohort has three
spells: the first half at the age below, the first half in the open group, and the second half.
"""

from functools import partial

import numpy as np

from popproj.engine.variates import count_people, uniform
from popproj.numerics.arrays import Floats, Integers
from popproj.numerics.jit import compiled, compiled_helper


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


@compiled
def scatter_movers(
    key: int,
    movers: Floats,
    bounds: Floats,
    flows: Floats,
    arrivals: Floats,
    spare: Floats,
    guide: Integers,
) -> None:
    """Send `movers`, [region, cell], to any other region, and add them to `arrivals`.

    `bounds`, [cell, 1 + region], are zero and the running sums of the attraction. `flows` is
    [group, origin, destination]. `spare` has two rows to work in, and `guide` is some more.
    """
    (regions, cells), leaving, arrived = movers.shape, spare[0], spare[1]
    for cell in range(cells):
        for region in range(regions):
            leaving[region], arrived[region] = movers[region, cell], 0.0
        total = count_people(leaving)
        if not total:
            continue
        sums, sent = bounds[cell], flows[cell * len(flows) // cells]
        # Each entry of the guide is a region at or before the one that holds its span of points.
        entries, latest, whole = min(len(guide), 2 * int(total) + 2), 0, sums[regions]
        scale = (entries - 2) / whole
        for entry in range(entries):
            guide[entry] = 0
        for region in range(1, regions):
            guide[np.uint64(int(sums[region] * scale) + 1)] = region
        for entry in range(entries):
            latest = guide[entry] = max(guide[entry], latest)
        for origin in range(regions):
            for person in range(int(leaving[origin])):
                place = (person * cells + cell) * regions + origin
                other = _find(uniform(key, place) * whole, sums, guide, scale)
                if other == origin:
                    # The second point skips the origin, which might hold nearly all the weight.
                    below, above = sums[origin], sums[origin + 1]
                    point = uniform(~key, place) * (whole - (above - below))
                    other = _find(
                        point if point < below else above + (point - below), sums, guide, scale
                    )
                    other = other if other != origin else (origin + 1) % regions
                arrived[np.uint64(other)] += 1
                sent[origin, np.uint64(other)] += 1
        for region in range(regions):
            if arrived[region]:
                arrivals[region, cell] += arrived[region]


@partial(compiled_helper, forceinline=True)
def _find(point: float, sums: Floats, guide: Integers, scale: float) -> int:
    """The region whose span of the running `sums` holds the point."""
    region = guide[np.uint64(int(point * scale))]
    while sums[np.uint64(region + 1)] <= point and region < len(sums) - 2:
        region += 1
    return int(region)
