"""Reproduces the Swiss Federal Statistical Office's three scenarios for Aargau, 2025 to 2056.

    python benchmarks/aargau.py DATA OUT

DATA is the folder of reference data, or its folder aargau. OUT gets the results, whose baseline is
the reference scenario. It fails unless every cell of every year is within one person. It also
prints how far the default formula is from the office's figures.
"""

import sys
from pathlib import Path

import polars as pl

import popproj

CELL = ["region", "nationality", "sex", "age"]
BASE_YEAR, END_YEAR = 2025, 2056


def read(file):
    frame = pl.read_csv(file, schema_overrides={"age": pl.String}, infer_schema_length=None)
    return frame.with_columns(pl.col("scenario").replace("reference", "baseline"))


def opening_population(assumptions):
    """The stock on 1 January. The office labels each cohort by its age at the end of the year."""
    first = assumptions.filter(year=BASE_YEAR)
    age = pl.col("age").str.strip_suffix("+").cast(int) - 1
    return first.select(
        *CELL[:-1],
        "year",
        # Its last cohort has all who are 99 or older, and its newborn are nobody yet.
        age=pl.when(age < 0).then(pl.lit("100+")).otherwise(age.cast(str)),
        count="opening_population",
    )


def list_components(assumptions):
    """One scenario's rates and counts of arrivals. The rest of Switzerland is abroad to it."""

    def given(value, kind="rate", rows=assumptions, **columns):
        values = rows.select(*CELL, "year", value=value, **columns)
        return {"model": "given", "values": values, "kind": kind, "age_at": "end"}

    foreigners = assumptions.filter(nationality="foreign")
    women = assumptions.filter(pl.col("fertility_rate").max().over("age") > 0, sex="female")
    fertility = given("fertility_rate", rows=women)
    swiss_children = foreigners.filter(sex="female", age="30").select(
        "year",
        mother_nationality="nationality",
        child_nationality=pl.lit("swiss"),
        value="share_swiss_born_to_foreign_mothers",
    )
    return {
        "fertility": fertility | {"values": fertility["values"].drop("sex")},
        "mortality": given("death_probability", "probability"),
        "immigration": given(pl.col("immigration") + pl.col("internal_in"), "count"),
        "emigration": given(pl.col("emigration_rate") + pl.col("internal_out_rate")),
        "subgroup_change": given(
            "naturalisation_rate", rows=foreigners, new_nationality=pl.lit("swiss")
        ),
        "child_subgroup": {"model": "given", "values": swiss_children},
    }


def configure(folder):
    scenarios = read(folder / "assumptions.csv").partition_by("scenario", as_dict=True)
    reference = scenarios.pop(("baseline",))
    return {
        "projection": {
            "base_year": BASE_YEAR,
            "end_year": END_YEAR,
            "formula": "linear",
            "chance": False,
            "trajectories": 1,
            "sex_ratio_at_birth": 1.05,
        },
        "groups": {"column": "nationality"},
        "data": {"population": opening_population(reference)},
        **list_components(reference),
        # Each of the office's scenarios starts from a population of its own.
        "scenarios": {
            name: {**list_components(rows), "control": {"population": opening_population(rows)}}
            for (name,), rows in scenarios.items()
        },
    }


def compare(results, folder):
    """For each scenario, the cells compared, the largest difference and both final totals."""
    ours = results.sql(
        "SELECT scenario::VARCHAR AS scenario, region::VARCHAR AS region, sex::VARCHAR AS sex, "
        "subgroup::VARCHAR AS nationality, age, year, count AS ours FROM scenario_population"
    )
    office = read(folder / "projected_population.csv")
    office = office.with_columns(pl.col("age").str.strip_suffix("+").cast(int))
    ours = ours.cast({name: office.schema[name] for name in ("age", "year")})
    both = office.join(ours, ["scenario", "year", *CELL], "left").fill_null(float("inf"))
    is_last = pl.col("year") == END_YEAR
    return both.group_by("scenario", maintain_order=True).agg(
        cells=pl.len(),
        largest_difference=(pl.col("ours") - pl.col("count")).abs().max(),
        office=pl.col("count").filter(is_last).sum(),
        popproj=pl.col("ours").filter(is_last).sum(),
    )


def compare_default_formula(folder):
    """The reference scenario's last year by the default formula, in percent above the office's."""
    office = read(folder / "projected_population.csv").filter(scenario="baseline", year=END_YEAR)
    totals, rows = (office["count"].sum(), office.filter(nationality="foreign")["count"].sum()), []
    for kind in ("rate", "probability"):
        config = configure(folder) | {"scenarios": {}}
        config["projection"] |= {"formula": "exponential", "workers": 0}
        config["emigration"]["kind"] = config["subgroup_change"]["kind"] = kind
        # No rate gives a probability of 1.
        mortality = config["mortality"]
        mortality["values"] = mortality["values"].with_columns(pl.col("value").clip(0, 0.999))
        ours = popproj.run(config).sql(
            "SELECT sum(count), sum(count) FILTER (subgroup = 'foreign') "
            f"FROM population WHERE year = {END_YEAR}"
        )
        rows.append((kind, *(100 * (a / b - 1) for a, b in zip(ours.row(0), totals, strict=True))))
    return pl.DataFrame(rows, ["exits given as", "everyone", "foreigners"], orient="row")


def main(data, out):
    folder = data / "aargau" if (data / "aargau").is_dir() else data
    comparison = compare(popproj.run(configure(folder), out, overwrite=True), folder)
    print(comparison)
    print("By the default formula, in percent:", compare_default_formula(folder))
    if not (comparison["largest_difference"] <= 1).all():
        sys.exit("Some cells differ from the office's by more than one person.")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
