"""Finds control totals that cannot all be met, and names them."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from popproj.errors import InputError, listing, refuse
from popproj.numerics.arrays import Floats
from popproj.numerics.raking import multiply, rake
from popproj.steering.controls.constraints import Constraints
from popproj.steering.paths import describe_years

_CELLS_AT_ONCE = 2_000_000
_REMEDY = "Correct one of them. If they differ only by rounding, leave one blank, which frees it"


def check_consistent(
    constraints: Constraints, periods: list[range], trajectories: int, special_people: list[Floats]
) -> None:
    """Refuse totals that no counts could add up to, in any period or trajectory.

    `special_people` has each group's for each period. The totals include them.
    """
    sums = constraints.sums
    for years, special in zip(periods, special_people, strict=True):
        for numbers, totals in _list_totals(constraints, years, trajectories):
            wanted = totals - sums @ special
            counts = rake(np.ones((len(totals), sums.shape[1])), sums, wanted)
            for index in np.flatnonzero(constraints.find_misses(counts, wanted).any(axis=1)):
                if (signs := _find_conflict(sums, wanted[index])).any():
                    raise _refuse(constraints, signs, totals[index], special, years, numbers[index])


def check_moves_balance(both: Constraints, arrivals: int, periods: list[range]) -> None:
    """Refuse moves in and moves out that cannot be the same moves, in the first trajectory.

    The first `arrivals` totals of `both` are those of moves in, and the rest of moves out.
    """
    sums, classes = both.sums, both.shape[1] * both.shape[2]
    sizes = np.bincount(both.groups[:, 0, 0] // classes)
    # The unknowns are each group's moves in and moves out, and the country's by sex and age.
    national, unit = sparse.kron(np.ones((1, len(sizes))), sparse.eye(classes)), sparse.eye(classes)
    given = sparse.block_diag([sums[:arrivals], sums[arrivals:], sparse.csr_array((0, classes))])
    equal = sparse.bmat([[national, None, -unit], [None, national, -unit]])
    # Nobody moves to their own region, so a region is at one end of a move at most.
    alone = sparse.eye(sums.shape[1], format="csr")[np.repeat(sizes == 1, classes)]
    at_most = sparse.hstack([alone, alone, -alone @ national.T])
    for years in periods:
        [totals] = next(_list_totals(both, years, 1))[1]
        if (signs := _find_conflict(sparse.csr_array(given), totals, equal, at_most)).any():
            raise _refuse(both, signs, totals, np.zeros(sums.shape[1]), years, None)


def _list_totals(
    constraints: Constraints, years: range, trajectories: int
) -> Iterator[tuple[list[int | None], Floats]]:
    """Yield some trajectories' numbers, or None if all are alike, and their complete totals."""
    varies = any("trajectory" in table.grid.labels for table in constraints.tables)
    numbers = range(1, 1 + (trajectories if varies else 1))
    size = max(_CELLS_AT_ONCE // max(constraints.sums.shape), 1)
    for start in range(0, len(numbers), size):
        part = numbers[start : start + size]
        totals, shares = constraints.find_totals(years, part)
        yield [*part] if varies else [None], np.where(shares == 1, totals, np.nan)


def _find_conflict(
    sums: sparse.csr_array,
    totals: Floats,
    equal: sparse.sparray | None = None,
    at_most: sparse.sparray | None = None,
) -> Floats:
    """Find a few totals that contradict each other, by linear programming (Farkas's lemma).

    Those with a positive sign must come to at least as much as those with a negative one, and do
    not. The others get 0. Sums of `equal` must be zero, and those of `at_most` no more than zero.
    """
    from scipy.optimize import linprog  # Slow to import.

    signs, is_given = np.zeros(len(totals)), np.isfinite(totals)
    if not is_given.any():
        return signs
    rows, values = sums[is_given], totals[is_given]
    others = [] if equal is None else [equal, -equal, at_most]
    weights = sparse.vstack([rows, -rows, *others]).T
    gaps = np.zeros((1, weights.shape[1]))
    gaps[0, : 2 * len(values)] = np.concatenate([values, -values])
    worst = linprog(gaps[0], -weights, np.zeros(weights.shape[0]), bounds=(0, 1))
    if not worst.success or worst.fun > -1e-4 - 1e-9 * np.abs(values).max():
        return signs
    # That answer has every contradiction in it. The one with the fewest totals is easier to read.
    is_used = worst.x > 1e-9
    fewest = linprog(
        np.where(np.arange(len(worst.x)) < 2 * len(values), 1, 1e-3),
        sparse.vstack([-weights, gaps / -worst.fun]),
        [*np.zeros(weights.shape[0]), -1],
        bounds=[(0, None if used else 0) for used in is_used],
    )
    chosen = fewest.x if fewest.success else worst.x
    signs[is_given] = np.subtract(*chosen[: 2 * len(values)].reshape(2, -1))
    return np.asarray(np.round(signs / np.abs(signs).max(), 9))


def _refuse(
    constraints: Constraints,
    signs: Floats,
    totals: Floats,
    special: Floats,
    years: range,
    trajectory: int | None,
) -> InputError:
    cells = {int(total): constraints.locate(int(total)) for total in np.flatnonzero(signs)}
    sources = list(dict.fromkeys(table.source for table, _ in cells.values()))

    def describe(side: int) -> str:
        chosen = [total for total in cells if signs[total] * side > 0]
        names = [
            f"[{table.describe(cell)}{f' in {table.source}' * (len(sources) > 1)}]"
            for table, cell in map(cells.__getitem__, chosen)
        ]
        return f"{listing(names)} ({side * signs[chosen] @ totals[chosen]:,.10g})"

    needs = [describe(-1)] if (signs < 0).any() else []
    if (held := signs @ multiply(constraints.sums, special[None])[0]) > 1e-6:
        needs.append(f"the special population that it holds ({held:,.10g})")
    when = describe_years(np.array(years)) + f", trajectory {trajectory}" * bool(trajectory)
    fault = (
        f"the totals of {constraints.name} contradict each other in {when}: {describe(1)} is less "
        f"than {' and '.join(needs)}"
    )
    rows = [
        row
        for table, cell in cells.values()
        if len(sources) == 1 and (trajectory or 1) == 1
        for row in table.find_rows(years, cell)
    ]
    return refuse(" and ".join(sources), fault, _REMEDY, sorted(rows))
