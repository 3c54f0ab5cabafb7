"""Builds the account from the recorded history, and holds all that later stages take from it."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from popproj.accounts.cohort_account import CohortAccount, follow_stocks
from popproj.accounts.evidence import AnnualEvidence, Evidence
from popproj.accounts.figures import tabulate_account
from popproj.accounts.rebuilding import rebuild_tables
from popproj.accounts.reconciliation import reconcile
from popproj.accounts.uncertainty import (
    MigrationErrors,
    VitalErrors,
    size_migration_errors,
    size_vital_errors,
)
from popproj.demography.history import INTERNATIONAL, History


@dataclass(frozen=True)
class Account:
    """The reconciled history, its uncertainty, and the figures that show what was done.

    `rebuilt` names the tables that were fitted to the stocks anew. `corrections` has the relative
    change to each recorded international flow, in all and cell by cell. `figures` go by the names
    of their tables in the results. `girls_share` is None if nothing was reconciled.
    """

    history: History
    rebuilt: frozenset[str] = frozenset()
    girls_share: float | None = None
    migration_errors: MigrationErrors | None = None
    vital_errors: dict[str, VitalErrors] = field(default_factory=dict)
    corrections: dict[str, tuple[float, float]] = field(default_factory=dict)
    figures: dict[str, pl.DataFrame] = field(default_factory=dict)


def build_account(
    evidence: Evidence, *, adjusts: bool, fixed_exposure: Collection[str] = ()
) -> Account | None:
    """Make the account, or give None if there are no two stocks to compare.

    Unless it `adjusts`, the tables stay as recorded and their errors are only measured. The tables
    in `fixed_exposure` keep the exposure that they have.
    """
    if (annual := AnnualEvidence.of(evidence)) is None:
        return None
    history, cohorts = evidence.history, follow_stocks(evidence, annual)
    if not adjusts:
        return Account(history, migration_errors=size_migration_errors(cohorts))
    cohorts = reconcile(cohorts, is_mixed=evidence.is_mixed)
    tables = rebuild_tables(cohorts, history, fixed_exposure)
    rebuilt = {name for name in cohorts.flows if annual.is_free(name)}
    if "internal_in" in rebuilt:
        rebuilt.add("internal_migration")
    return Account(
        replace(history, tables=tables),
        migration_errors=size_migration_errors(cohorts),
        rebuilt=frozenset(rebuilt | ({"births"} - history.tables.keys())),
        girls_share=float(cohorts.sex_shares[0]) if len(history.sexes) > 1 else None,
        vital_errors=size_vital_errors(cohorts),
        corrections={
            name: _measure_correction(cohorts, name)
            for name in INTERNATIONAL
            if name in annual.flows
        },
        figures=tabulate_account(cohorts, history),
    )


def _measure_correction(account: CohortAccount, name: str) -> tuple[float, float]:
    """A flow's relative change: that of its total, and the sum of its cells' absolute changes."""
    cells = account.cells[name]
    new, old = (
        cells.totals(flows[name])[cells.is_known]
        for flows in (account.flows, account.first_guesses)
    )
    total = max(old.sum(), 1)
    return float((new - old).sum() / total), float(np.abs(new - old).sum() / total)
