"""What a fit says of its sampling and of its tables' dispersion, whichever plugin made it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, is_dataclass
from types import ModuleType
from typing import Any

import numpy as np
import polars as pl

from popproj.bayes.diagnostics import Transitions
from popproj.bayes.draws import Draws
from popproj.bayes.model.dispersion import Dispersion
from popproj.bayes.model.prior_text import tabulate_terms
from popproj.bayes.predictive.posterior import Posterior
from popproj.bayes.samplers.nuts import Samples

_MAX_DEPTH = 6


@dataclass(frozen=True)
class FitSummary:
    """The sampling and dispersion of all the posteriors and samples that one fit holds.

    They are read from those objects, so a plugin that uses the toolkit need not pass them on.
    `dispersions` go by the name of the table. `transitions` is None if no chain was run.
    `diagnostics` are used if the fit itself gives none. `parts` are the posteriors and samples, by
    the prefix of their parameters' names. The prefix is empty if there is only one part.
    """

    dispersions: dict[str, Dispersion]
    transitions: Transitions | None
    diagnostics: pl.DataFrame | None
    parts: dict[str, Posterior | Samples]

    @classmethod
    def of(cls, fit: Any) -> "FitSummary":
        found = list(_find_parts(fit, "", set(), _MAX_DEPTH))
        parts, prefixes = [part for _, part in found], [f"{key}." for key, _ in found]
        numbered = [f"part_{number}." * (len(parts) > 1) for number in range(1, len(parts) + 1)]
        has_names = len({*prefixes} - {"."}) == len(parts) > 1
        posteriors = [part for part in parts if isinstance(part, Posterior)]
        # Of several posteriors of one table, the most dispersed comes last and so counts.
        posteriors.sort(key=lambda posterior: posterior.dispersion)
        dispersions = {posterior.events.name: posterior.dispersion for posterior in posteriors}
        counted = [part.transitions for part in parts if part.transitions]
        frames = [
            part.diagnostics.with_columns(parameter=prefix + pl.col("parameter"))
            for prefix, part in zip(numbered, parts, strict=True)
        ]
        return cls(
            dispersions or _declared_dispersion(fit),
            Transitions(*map(sum, zip(*counted, strict=True))) if counted else None,
            pl.concat(frames, how="diagonal_relaxed") if frames else None,
            dict(zip(prefixes if has_names else numbered, parts, strict=True)),
        )

    @property
    def terms(self) -> list[pl.DataFrame]:
        """The terms and priors of each part that was declared with the toolkit."""
        return [
            tabulate_terms(part.design).with_columns(term=prefix + pl.col("term"))
            for prefix, part in self.parts.items()
            if isinstance(part, Posterior)
        ]

    def draws_by_chain(self, effects: bool) -> dict[str, Draws]:
        """The draws of all parts. With `effects`, those of the terms are among them."""
        return {
            prefix + name: draws
            for prefix, part in self.parts.items()
            for name, draws in (
                part.draws_by_chain(effects)
                if isinstance(part, Posterior)
                else part.draws_by_chain()
            ).items()
        }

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


def _find_parts(
    value: Any, key: str, seen: set[int], depth: int
) -> Iterator[tuple[str, Posterior | Samples]]:
    """Find the posteriors and samples among an object's attributes, their items and so on.

    Each comes with the `key` of the innermost dictionary that holds it.
    """
    if id(value) in seen or depth < 0 or isinstance(value, type | ModuleType):
        return
    seen.add(id(value))
    if isinstance(value, Posterior | Samples):
        yield key, value
        return
    if isinstance(value, Mapping):
        for name, member in value.items():
            yield from _find_parts(member, str(name), seen, depth - 1)
        return
    if isinstance(value, list | tuple):
        members = list(value)
    elif hasattr(value, "__dict__"):
        members = list(vars(value).values())
    elif is_dataclass(value):
        members = [getattr(value, field.name, None) for field in fields(value)]
    else:
        return
    for member in members:
        yield from _find_parts(member, key, seen, depth - 1)
