"""Shows one group's figures under the names of everyone's, so that one query serves both."""

import re
from collections.abc import Sequence
from typing import Any

import polars as pl

from popproj.errors import refuse, suggestion
from popproj.store.results import Results

# These have the column `subgroup`. The second kind cannot be added up, and has a companion table.
_ADDITIVE = (
    "population|accounts|flows|births_by_age|events_by_age|cohort_accounts|"
    "households|participants|history"
)
_WITH_COMPANION = "indicators|national_indicators|life_tables|area_indicators|rates|past_accounts"
_TABLE = re.compile(rf"\b(FROM|JOIN)\s+(scenario_)?(?:({_ADDITIVE})|({_WITH_COMPANION}))\b")


class SubgroupResults(Results):
    """Results in whose queries each table has only the rows of the group `subgroup`."""

    def __init__(self, results: Results, subgroup: str) -> None:
        if subgroup not in (groups := results.subgroups):
            remedy = suggestion(subgroup, groups) if groups else "Run with [groups]"
            raise refuse(str(results.path), f"it has no group {subgroup!r}", remedy)
        super().__init__(results)
        self.subgroup = subgroup

    def sql(
        self, query: str, parameters: Sequence[Any] | dict[str, Any] | None = None
    ) -> pl.DataFrame:
        """Run a query. Any `parameters` must be named."""
        assert not isinstance(parameters, Sequence)
        query, count = _TABLE.subn(_select_group, query)
        named = (parameters or {}) | {"subgroup": self.subgroup} if count else parameters
        return super().sql(query, named)


def _select_group(match: re.Match[str]) -> str:
    keyword, prefix, additive, other = match.groups("")
    table = prefix + (additive or f"subgroup_{other}")
    return f"{keyword} (SELECT * EXCLUDE (subgroup) FROM {table} WHERE subgroup = $subgroup)"
