"""The stage between tables and history, and all that it hands on."""

from collections.abc import Collection
from dataclasses import dataclass, replace

from popproj.accounts.evidence import Evidence, Observations
from popproj.accounts.rebuilding import rebuild_tables
from popproj.accounts.reconciliation import CohortAccount, reconcile
from popproj.accounts.uncertainty import MigrationErrors, size_migration_errors
from popproj.demography.history import History


@dataclass(frozen=True)
class Account:
    history: History
    errors: MigrationErrors | None
    cohorts: CohortAccount


def build_account(
    evidence: Evidence, *, adjusts: bool, fixed_exposure: Collection[str]
) -> Account | None:
    if (seen := Observations.of(evidence)) is None:
        return None
    cohorts = reconcile(evidence, seen, adjusts=adjusts)
    history = evidence.history
    if adjusts:
        history = replace(history, tables=rebuild_tables(cohorts, history, fixed_exposure))
    return Account(history, size_migration_errors(cohorts), cohorts)
