"""Builds the kinds of column that the schemas of the results tables share."""

import pandera.polars as pa
import polars as pl


def number(description: str) -> pa.Column:
    """A column of numbers that may be negative or null."""
    return pa.Column(pl.Float64, nullable=True, description=description)


def integer(description: str, *, nullable: bool = False) -> pa.Column:
    return pa.Column(pl.Int32, nullable=nullable, description=description)


def text(description: str, *, nullable: bool = False) -> pa.Column:
    return pa.Column(pl.String, nullable=nullable, description=description)


def choice(description: str, choices: tuple[str, ...], *, nullable: bool = False) -> pa.Column:
    return pa.Column(pl.String, pa.Check.isin(choices), nullable=nullable, description=description)


def scenario_key() -> dict[str, pa.Column]:
    return {"scenario": text("baseline, or the name of a scenario")}


def stored_age_key() -> dict[str, pa.Column]:
    return {"age": integer("Lower bound of a stored age")}
