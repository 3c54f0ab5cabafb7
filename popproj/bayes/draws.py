"""Shows draws and their convergence to people, and hands them to ArviZ."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from popproj.numerics.arrays import Floats
from popproj.tables.grid import Labels
from popproj.tables.printing import format_table


class Draws(NamedTuple):
    """A parameter's draws, [chain, draw, ...], and the labels of its further axes, if known."""

    values: Floats
    labels: Labels

    @classmethod
    def of(cls, values: Floats, chains: int, labels: Labels | None = None) -> "Draws":
        """From draws, [draw, ...], that follow chain after chain."""
        return cls(values.reshape(chains, len(values) // chains, *values.shape[1:]), labels or {})


def format_diagnostics(diagnostics: pl.DataFrame, *, hide_effects: bool = False) -> str:
    """The posterior's summary as text. With `hide_effects`, no row is one element of an array."""
    is_effect = pl.col("parameter").str.ends_with("]")
    shown = diagnostics.filter(~is_effect) if hide_effects else diagnostics
    columns = [pl.col("parameter"), pl.col("mean", "sd").round_sig_figs(3)]
    verdict = "No chains were run, so there is no measure of convergence."
    if diagnostics["rhat"].count():
        columns += [pl.col("rhat").round(3), pl.col("ess_bulk").round()]
        rhat, ess = diagnostics.select(pl.col("rhat").nan_max(), pl.col("ess_bulk").min()).row(0)
        verdict = f"Over all parameters, the worst R-hat is {rhat:.3f} and the least ESS {ess:.0f}."
    return f"{format_table(shown.select(columns), 'Posterior')}\n{verdict}"


def thin_to_shortest(draws: Iterable[Draws]) -> list[Draws]:
    """Keep evenly spaced draws, so that all chains are as long as the shortest."""
    draws = list(draws)
    length = min(each.values.shape[1] for each in draws)
    return [
        each._replace(values=each.values[:, np.arange(length) * each.values.shape[1] // length])
        for each in draws
    ]


def build_arviz_data(parameters: Mapping[str, Draws]) -> Any:
    """The draws as the group `posterior` of a DataTree, or before ArviZ 1 of an InferenceData."""
    try:
        import arviz
        import xarray
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: run `pip install arviz`") from error
    variables = {}
    coordinates: dict[str, list[Any]] = {}
    for name, (values, labels) in zip(
        parameters, thin_to_shortest(parameters.values()), strict=True
    ):
        dimensions = []
        for dimension, levels in labels.items():
            # The parts of a model may have different years or ages.
            is_shared = coordinates.setdefault(dimension, list(levels)) == list(levels)
            dimensions.append(dimension if is_shared else f"{name}_{dimension}")
            coordinates[dimensions[-1]] = list(levels)
        dimensions += [f"{name}_dim_{axis}" for axis in range(values.ndim - 2 - len(labels))]
        variables[name] = (("chain", "draw", *dimensions), values)
        coordinates |= {"chain": [*range(values.shape[0])], "draw": [*range(values.shape[1])]}
    posterior = xarray.Dataset(variables, coordinates)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(posterior=posterior)
    return xarray.DataTree.from_dict({"posterior": posterior})
