"""What a fit says of its sampling and of its tables' dispersion, whichever plugin made it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, is_dataclass
from types import ModuleType
from typing import Any

import numpy as np
import polars as pl

from popproj.bayes.diagnostics import Transitions
from popproj.bayes.model.dispersion import Dispersion
from popproj.bayes.predictive.posterior import Posterior
from popproj.bayes.samplers.nuts import Samples

_MAX_DEPTH = 6


@dataclass(frozen=True)
class FitSummary:
    """The facts of all the posteriors and samples that one fit holds.

    They are read from those objects, so a plugin that uses the toolkit need not pass them on.
    `dispersions` go by the name of the table. `transitions` is None if no chain was run.
    `diagnostics` stand in for those of a fit that gives none.
    """

    dispersions: dict[str, Dispersion]
    transitions: Transitions | None
    diagnostics: pl.DataFrame | None

    @classmethod
    def of(cls, fit: Any) -> "FitSummary":
        parts = list(_find_parts(fit, set(), _MAX_DEPTH))
        posteriors = [part for part in parts if isinstance(part, Posterior)]
        # Of several posteriors of one table, the most dispersed comes last and so counts.
        posteriors.sort(key=lambda posterior: posterior.dispersion)
        dispersions = {posterior.events.name: posterior.dispersion for posterior in posteriors}
        counted = [part.transitions for part in parts if part.transitions]
        frames = [
            part.diagnostics.with_columns(
                parameter=(f"part_{number}." if len(parts) > 1 else "") + pl.col("parameter")
            )
            for number, part in enumerate(parts, start=1)
        ]
        return cls(
            dispersions or _declared_dispersion(fit),
            Transitions(*map(sum, zip(*counted, strict=True))) if counted else None,
            pl.concat(frames, how="diagonal_relaxed") if frames else None,
        )

    def dispersion_of(self, table: str) -> Dispersion | None:
        """That of this table if it was fitted, or else the largest of any."""
        return self.dispersions.get(table, max(self.dispersions.values(), default=None))


def _declared_dispersion(fit: Any) -> dict[str, Dispersion]:
    """The dispersion that a model of a plugin's own making gives in its diagnostics."""
    frame = getattr(fit, "diagnostics", None)
    if not isinstance(frame, pl.DataFrame) or "dispersion" not in frame.columns:
        return {}
    factor = frame["dispersion"].cast(pl.Float64).to_numpy()
    return {"its table": Dispersion(float(factor[np.isfinite(factor)].max(initial=1)))}


def _find_parts(value: Any, seen: set[int], depth: int) -> Iterator[Posterior | Samples]:
    """Find the posteriors and samples among an object's attributes, their items and so on."""
    if id(value) in seen or depth < 0 or isinstance(value, type | ModuleType):
        return
    seen.add(id(value))
    if isinstance(value, Posterior | Samples):
        yield value
        return
    if isinstance(value, Mapping):
        members = list(value.values())
    elif isinstance(value, list | tuple):
        members = list(value)
    elif hasattr(value, "__dict__"):
        members = list(vars(value).values())
    elif is_dataclass(value):
        members = [getattr(value, field.name, None) for field in fields(value)]
    else:
        return
    for member in members:
        yield from _find_parts(member, seen, depth - 1)
