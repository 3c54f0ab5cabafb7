"""The schemas of propop's two tables, which can stand for a configuration."""

import pandera.polars as pa
import polars as pl

from popproj.tables.schemas import amount, by_name, keys, table

NATIONALITIES = ("ch", "int")
OPEN_AGE = 100


def _column(
    dtype: type[pl.DataType], about: str, remedy: str, *checks: pa.Check, required: bool = True
) -> pa.Column:
    return pa.Column(
        dtype, list(checks), required=required, description=about, metadata={"remedy": remedy}
    )


def _share(about: str, required: bool = True) -> pa.Column:
    remedy = "Give a share from 0 to 1"
    return _column(pl.Float64, about, remedy, pa.Check.in_range(0, 1), required=required)


def _number(about: str, required: bool = True) -> pa.Column:
    return _column(pl.Float64, about, "Give a number", required=required)


_CELL = keys("year sex age") | {
    "spatial_unit": _column(pl.String, "The region", "Name the region"),
    "scen": _column(pl.String, "The scenario", "Name the scenario", required=False),
    "nat": _column(
        pl.String, "ch or int", "Write ch or int", pa.Check.isin(NATIONALITIES), required=False
    ),
}
_UNUSED = pa.Column(
    pl.Float64,
    required=False,
    nullable=True,
    description="One of the Swiss office's own figures; not used",
    metadata={"remedy": "Give a number, or remove the column"},
)
PROPOP_INPUTS = by_name(
    table(
        "propop_population",
        "People on 31 December of the year before the first that is projected",
        _CELL | {"n": amount("People")},
    ),
    table(
        "propop_parameters",
        "Each year's assumptions, by age at the end of the year",
        _CELL
        | {
            "birthrate": amount("Births over the mean of the opening and closing women"),
            "int_mothers": _share("The share of foreign mothers' children who are ch", False),
            "mor": _share("The probability of death"),
            "emi_int": _share("The share of the opening cohort who go abroad"),
            "emi_nat": _share("The share who go to the rest of the country"),
            "acq": _share("The share who are naturalised", False),
            "imm_int_n": _number("Arrivals from abroad"),
            "imm_nat_n": _number("Arrivals from the rest of the country"),
            "mig_sub": _number("Net migration from the other regions", False),
            "emi_sub": _share("The share of the opening cohort who move between regions", False),
            "imm_sub": _share("The region's share of all who move between regions", False),
        }
        | dict.fromkeys(("start_n", "emi_nat_n", "mig_nat_n", "fso_projection_n"), _UNUSED),
    ),
)
