"""Reads a table of dwellings or of households, by region and year."""

from dataclasses import replace

import polars as pl

from popproj.config.sections import Config, year_fraction
from popproj.errors import ValidationLog, refuse
from popproj.inputs.boundary_changes import Concordance, drop_sum_of_regions
from popproj.reading.checking import read_table
from popproj.reading.regions import check_regions_are_known
from popproj.reading.settings import Dating, Label, as_file
from popproj.tables.housing_schemas import HOUSING_INPUTS
from popproj.tables.table import Table


def read_housing_counts(
    name: str, config: Config, regions: tuple[str, ...], log: ValidationLog
) -> Table:
    """Read the table of this key of [housing], on the projection's regions and without blanks."""
    # With a log of its own, a table is not stopped by the problems of those before it.
    log = ValidationLog(warnings=log.warnings, notes=log.notes)
    dating = Dating(True, year_fraction(config.projection.stock_date), varies=True)
    file, schema = as_file(getattr(config.housing, name)), HOUSING_INPUTS[name]
    if "region" not in file.totals:
        # Round figures can make one of the projection's regions look like a sum of others.
        sums = read_table(file, name, schema, ValidationLog(), dating=dating).areas
        if sums.keys() & regions:
            areas: list[Label] = [area for area in sums if area not in regions]
            file = replace(file, totals=file.totals | {"region": areas})
    table = read_table(file, name, schema, log, strict=True, dating=dating)
    log.raise_problems()
    if config.regions.concordance is not None:
        concordance = Concordance.read(config.regions.concordance)
        table = concordance.apply(concordance.add_absent(table, log), log)
    table = drop_sum_of_regions(table, regions, log)
    check_regions_are_known(table, regions, "the population", log)
    is_blank = pl.col("count").is_null()
    if rows := table.rows_where(is_blank.all().over("region")):
        fault = "every count of the region is blank"
        log.problem(table.source, fault, "Give a count, or remove the region's rows", rows)
    log.raise_problems()
    if table.frame.is_empty():
        raise refuse(table.source, "it has no region", "Give a row for each region and year")
    if blanks := table.frame["count"].null_count():
        log.warn(table.source, f"{blanks:,} counts are blank, and are taken as years without one")
    return replace(table, frame=table.frame.filter(~is_blank).sort("region", "year"))
