"""Says what each component rests on (a table, the stocks or a schedule), and warns of it."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import polars as pl

from popproj.accounts.account import Account
from popproj.config.sections import Config
from popproj.demography.history import TABLES_OF, History
from popproj.errors import ValidationLog, listing
from popproj.inputs.data_entries import is_standard
from popproj.inputs.reconciling import lacking_dimensions
from popproj.tables.result_schemas import INDICATORS
from popproj.tables.table import Table

_INFERRED = {
    "fertility": "births are worked back from the children in the stocks, with a standard schedule "
    "of mothers' ages",
    "mortality": "deaths follow survival between the stocks at old ages, and a standard schedule "
    "at other ages",
}
_INFERRED_MOVES = (
    "net migration is the change in the stocks that births and deaths leave. The gross flows are "
    "assumed, so publish only their difference"
)
_INDICATORS_OF = {
    "fertility": "tfr",
    "mortality": "e0",
    "immigration": "total_arrival_rate",
    "emigration": "total_departure_rate",
}
_LEAST_CORRECTION = 0.0005


class Basis(NamedTuple):
    """What a component or an indicator rests on: one of `BASES`, and the same in words.

    `schedule` is "standard" or "given" if one supplies its ages or sexes.
    """

    name: str
    note: str
    schedule: str | None = None


def find_bases(
    config: Config,
    tables: Mapping[str, Table],
    recorded: History,
    account: Account | None,
    components: Collection[str],
    given: Collection[str],
) -> dict[str, Basis]:
    """The basis of each component, and of each indicator that follows from one alone."""
    bases = {}
    for component in components:
        basis = Basis("given", "it is assumed by the user")
        if component not in given:
            basis = _find_basis(component, config, tables, recorded, account)
        bases[component] = basis
        start = _INDICATORS_OF.get(component, component)
        bases |= {name: basis for name in INDICATORS if name.startswith(start)}
    return bases


def _find_basis(
    component: str,
    config: Config,
    tables: Mapping[str, Table],
    recorded: History,
    account: Account | None,
) -> Basis:
    name = next((name for name in TABLES_OF[component] if name in recorded.tables), None)
    rebuilt = account.rebuilt if account else frozenset()
    if name is None:
        if rebuilt & {*TABLES_OF[component]}:
            note = _INFERRED.get(component, _INFERRED_MOVES)
            return Basis("inferred", note, "standard" if component in _INFERRED else None)
        return Basis("given", "its model has no table")
    entry, events = config.events_entry(name), recorded.tables[name]
    lacking = lacking_dimensions(name, tables, recorded)
    detail = " or ".join({"age": "ages", "sex": "sexes"}[each] for each in sorted(lacking))
    schedule = "standard" if is_standard(entry.schedule) else "given"
    source = "a standard schedule" if schedule == "standard" else "the given schedule"
    basis = Basis("recorded", "it is fitted to its table")
    if entry.net:
        basis = Basis(
            "inferred", "only net migration was recorded, and the gross flows are assumed"
        )
    elif name == "births" and "age" not in events.labels and events.exposure is not None:
        note = "there is no age of mother, so a standard age schedule is used"
        basis = Basis("schedule", note, "standard")
    elif name in rebuilt:
        what = (
            f"there are no {detail}, so they come" if lacking else "the detail that it lacks comes"
        )
        basis = Basis("partly_inferred", f"{what} from the stocks")
        if name == "deaths":
            basis = Basis(basis.name, f"{what} from {source}, bent to the stocks", schedule)
    elif lacking:
        note = f"there are no {detail}, so {source} is used, as if it were known"
        basis = Basis("schedule", note, schedule)
    if account and (correction := _describe_correction(name, account)):
        if basis.name == "recorded":
            return Basis("corrected", correction)
        return basis._replace(note=f"{basis.note}; and {correction}")
    return basis


def _describe_correction(name: str, account: Account) -> str | None:
    overall, by_cell = account.corrections.get(name, (0.0, 0.0))
    if by_cell <= _LEAST_CORRECTION:
        return None
    return (
        f"to agree with the stocks, its counts change by {overall:+.1%} in all, and by "
        f"{by_cell:.1%} cell by cell"
    )


def warn_of_bases(
    bases: Mapping[str, Basis], tables: Mapping[str, Table], log: ValidationLog
) -> None:
    """Warn of every component that does not rest on its table alone."""
    inferred: dict[str, list[str]] = {}
    for component, basis in ((name, bases[name]) for name in TABLES_OF if name in bases):
        source = next((tables[name].source for name in TABLES_OF[component] if name in tables), "")
        if not source and basis.name == "inferred":
            inferred.setdefault(basis.note, []).append(component)
        elif basis.name == "partly_inferred":
            log.warn("INFERRED", f"{source}: {basis.note}")
        elif basis.name in ("schedule", "corrected", "inferred"):
            log.warn(source, basis.note)
    for note, components in inferred.items():
        if note == _INFERRED_MOVES:
            note += ". To project without it, set infer_migration = false in [projection]"
        log.warn("INFERRED", f"there is no table of {listing(components)}, so {note}")


def warn_of_account(
    account: Account, recorded: History, tables: Mapping[str, Table], log: ValidationLog
) -> None:
    """Warn of the years that a rebuilt table loses, of an open border, and of breaks."""
    for name in sorted(account.rebuilt & account.history.tables.keys() & tables.keys()):
        first = account.history.tables[name].labels["year"][0]
        if tables[name].frame.filter(pl.col("year") < first).height:
            log.note(
                tables[name].source,
                f"the years before {first} are not fitted to the stocks, so are not used",
            )
    if account.figures and "internal_in" in recorded.tables:
        moves = account.figures["past_accounts"].filter(item="internal_in").drop_nulls()
        surplus = float((moves["recorded"] - moves["reconciled"]).sum())
        surplus /= max(moves["year"].n_unique(), 1)
        if abs(surplus) >= 0.5:
            message = (
                f"{abs(surplus):,.0f} more people a year {'arrive' if surplus > 0 else 'leave'} "
                "than the other regions account for, so they are taken to cross the border"
            )
            log.warn(tables["internal_in"].source, message)
    _warn_of_breaks(account, tables["population"].source, log)


def _warn_of_breaks(account: Account, source: str, log: ValidationLog) -> None:
    """Warn of the breaks in the stocks, the largest first."""
    breaks = account.figures.get("stock_breaks")
    if breaks is None or breaks.is_empty():
        return
    spans = (
        breaks.sort("share_by_age", descending=True, nulls_last=True)
        .group_by("year", "end_year", maintain_order=True)
        .agg(pl.len(), pl.first("region"), pl.sum("change"), size=pl.col("change").abs().sum())
        .sort("size", descending=True, maintain_order=True)
    )
    found = [
        f"{year} to {end} ({repr(region) if count == 1 else f'{count} regions'}, {change:+,.0f})"
        for year, end, count, region, change, _ in spans.iter_rows()
    ]
    message = (
        f"the stocks break from {listing(found)}. Each is taken for a rebasing, a change of "
        "boundaries or a one-off event, and is kept out of the trend"
    )
    log.warn(source, message)


def tabulate_bases(bases: Mapping[str, Basis]) -> pl.DataFrame:
    """The rows of the table `bases`."""
    rows = [(name, *basis) for name, basis in bases.items()]
    return pl.DataFrame(
        rows, dict.fromkeys(("name", "basis", "note", "schedule"), pl.String), orient="row"
    )
