"""The schemas of dwellings, households and rates by age, as inputs and as results."""

from popproj.tables.result_columns import scenario_key, stored_age_key, text
from popproj.tables.schemas import amount, by_name, group_key, keys, table

HOUSING_INPUTS = by_name(
    table(
        "dwellings",
        "The stock of dwellings in past and planned years",
        keys("region year") | {"count": amount("All dwellings; blank if unknown", nullable=True)},
    ),
    table(
        "households",
        "Observed households, to which headship rates are scaled",
        keys("region year") | {"count": amount("Households; blank if unknown", nullable=True)},
    ),
)

_CELL = keys("year region sex") | stored_age_key()

HOUSING_RESULTS = (
    table(
        "housing",
        "Dwellings and their occupancy on the stock date, in the regions that have a count of them",
        keys("trajectory year region")
        | {
            "dwellings": amount("Dwellings as delivered; null after the plan", nullable=True),
            "people": amount("People, but for the special population"),
            "people_per_dwelling": amount("Null where there are no dwellings", nullable=True),
            "households": amount("People times headship rates; null without those", nullable=True),
            "trend_people": amount("The same people in a projection that ignores dwellings"),
            "dwellings_needed": amount("The dwellings that would house trend_people"),
        },
    ),
    table(
        "scenario_headship",
        "The same as headship, under every scenario",
        scenario_key() | _CELL | {"value": amount("The rate")} | group_key(),
    ),
    table(
        "participation_rates",
        "The rates by age of [results] rates, such as those of the labour force",
        {"name": text("The table's name in [results] rates")}
        | _CELL
        | {"value": amount("The rate, per person")}
        | group_key(),
    ),
)
