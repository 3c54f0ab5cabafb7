"""Synthetic tables in propop's form, and the Swiss office's rules applied to them cell by cell."""

import itertools

import numpy as np
import polars as pl

UNITS, YEARS = ("01", "02"), (2025, 2026, 2027)


def synthetic_tables(subregional=None, has_groups=True):
    """The population and the parameters of two scenarios."""
    rng = np.random.default_rng(3)
    labels = {"spatial_unit": UNITS, "nat": ("ch", "int"), "sex": ("f", "m"), "age": range(101)}
    if not has_groups:
        del labels["nat"]

    def cells(**more):
        keys = more | labels
        return pl.DataFrame(itertools.product(*keys.values()), list(keys), orient="row")

    population, rows = cells(year=[2024]), cells(scen=("reference", "high"), year=YEARS)

    def draw(largest, smallest=0):
        return pl.Series(rng.uniform(smallest, largest, rows.height))

    is_mother = pl.col("age").is_between(16, 50) & (pl.col("sex") == "f")
    rows = rows.with_columns(
        birthrate=is_mother * draw(0.1),
        mor=(pl.col("age") / 110) ** 6 + draw(0.002),
        emi_int=draw(0.04),
        emi_nat=draw(0.03),
        imm_int_n=draw(30),
        imm_nat_n=draw(20, -5),
    )
    if has_groups:
        rows = rows.with_columns(int_mothers=0.25, acq=(pl.col("nat") == "int") * draw(0.05))
    if subregional == "net":
        rows = rows.with_columns(mig_sub=draw(10, -10))
    if subregional == "rate":
        shares = pl.when(spatial_unit=UNITS[0]).then(0.7).otherwise(0.3)
        rows = rows.with_columns(emi_sub=draw(0.05), imm_sub=shares)
    sizes = 1 + (pl.col("sex") == "m") * (0.05 - (pl.col("age") / 130) ** 3)
    return population.with_columns(n=sizes * rng.uniform(550, 650, population.height)), rows


def follow_by_hand(population, parameters):
    """The last year's closing population, by unit, any nationality, sex and age."""
    keys = [name for name in ("spatial_unit", "nat", "sex", "age") if name in population.columns]
    people = {row[:-1]: row[-1] for row in population.select(*keys, "n").rows()}
    for (_,), rows in parameters.group_by("year", maintain_order=True):
        rates = rows.rows_by_key(keys, named=True, unique=True)
        opening = dict.fromkeys(people, 0.0)
        for (*place, age), count in people.items():
            opening[*place, min(age + 1, 100)] += count
        for key in [key for key in opening if rates[key]["birthrate"]]:
            born = rates[key]["birthrate"] * (opening[key] + _close(key, opening, rates)) / 2
            swiss = rates[key]["int_mothers"] if "int" in key else 0
            for sex, share in (("f", 100 / 205), ("m", 105 / 205)):
                opening[*key[:-2], sex, 0] += born * share * (1 - swiss)
                if swiss:
                    opening[key[0], "ch", sex, 0] += born * share * swiss
        people = {key: _close(key, opening, rates) for key in opening}
    return people


def _close(key, opening, rates):
    row, count = rates[key], opening[key]
    leaving = row["emi_int"] + row["emi_nat"] + row.get("acq", 0) + row.get("emi_sub", 0)
    net = row["imm_int_n"] + row["imm_nat_n"] - count * leaving
    if "ch" in key:
        foreign = (key[0], "int", *key[2:])
        net += opening[foreign] * rates[foreign]["acq"]
    for other in ((unit, *key[1:]) for unit in UNITS if "emi_sub" in row):
        net += row["imm_sub"] * opening[other] * rates[other]["emi_sub"]
    at_risk = count + net * (1 / 2 if key[-1] else 2 / 3)
    return count + net - row["mor"] * at_risk + row.get("mig_sub", 0)
