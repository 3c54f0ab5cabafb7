"""Small synthetic configurations, each with something that another system might stumble on."""

from helpers import SEXES, SINGLE, configuration, factor, given, table
from small_runs import uncertain

ODD_NAMES = ["NA", "007", "1e3", "Côte-d'Or, Nord", 'The "Cape" #2', "東京", "a\\b", "Country", "T"]


def compute_death_rate(age, **_):
    years = int(age.rstrip("+"))
    return 0.004 if years == 0 else 2e-4 + 3e-5 * 1.1**years


def build_country(regions=("A", "B"), size=1000, projection=(), **sections):
    """Three trajectories of ten years, with given rates of every component."""
    settings = {"base_year": 2020, "trajectories": 3, "chunk_size": 2} | dict(projection)
    settings.setdefault("end_year", settings["base_year"] + 10)
    people = table(
        lambda age, **_: size * (1 - (int(age.rstrip("+")) / 101) ** 2),
        region=regions,
        sex=SEXES,
        age=SINGLE,
        year=[settings["base_year"]],
    )
    count = settings["trajectories"]
    arrivals = factor(size / 50, region=regions, sex=SEXES, age=["0-19", "20-29", "30-59"])
    moves = factor(lambda origin: 0.01 + 0.02 * (origin == regions[0]), origin=regions)
    models = {
        "fertility": given(uncertain(1.8, count)),
        "mortality": given(factor(compute_death_rate, age=SINGLE), times=[uncertain(1, count, 1)]),
        "immigration": given(arrivals, times=[uncertain(10, count, 2)], kind="count"),
        "emigration": given(0.004),
        "internal_migration": given(moves) if len(regions) > 1 else None,
    } | sections
    models = {name: model for name, model in models.items() if model is not None}
    return configuration(people, projection=settings, **models)


def build_wide_fertility():
    """Fertility from 10 to 59, with an age pattern that differs between trajectories."""
    ages = [f"{age}-{age + 4}" for age in range(10, 60, 5)]
    return given(
        factor(
            lambda trajectory, age: 0.04 + 0.003 * (trajectory - 2) * (ages.index(age) - 4),
            trajectory=[1, 2, 3],
            age=ages,
        )
    )


def build_given_counts():
    births = factor(300, region="AB", age=["20-24", "25-29", "30-34"])
    return given(births, kind="count")


def build_falling_mortality():
    """The same in every trajectory, falling fastest among the old, and 0 at age 7."""

    def compute_rate(year, age):
        fall = 0.0003 * int(age.rstrip("+")) * (year - 2020)
        return (age != "7") * compute_death_rate(age) * (1 - fall)

    return given(factor(compute_rate, year=range(2020, 2030), age=SINGLE))


_NO_MIGRATION = dict.fromkeys(("immigration", "emigration", "internal_migration"))
# Each gives the arguments of `build_country`.
ODD_COUNTRIES = {
    "odd names": lambda: {"regions": ODD_NAMES},
    "one region and no migration": lambda: {"regions": ["01"], **_NO_MIGRATION},
    "one trajectory": lambda: {"projection": {"trajectories": 1}},
    "young and old mothers": lambda: {"fertility": build_wide_fertility()},
    "given births and falling mortality": lambda: {
        "fertility": build_given_counts(),
        "mortality": build_falling_mortality(),
    },
    "more boys, from the end of 2021": lambda: {
        "projection": {"sex_ratio_at_birth": 1.18, "base_year": 2021, "stock_date": "12-31"}
    },
    "tiny cells past 2100": lambda: {
        "size": 0.05,
        "projection": {"base_year": 2098, "end_year": 2113, "stock_date": "06-30"},
    },
}
