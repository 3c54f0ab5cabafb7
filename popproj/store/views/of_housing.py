"""The SQL views that apply rates by age to the population: households and participants."""

from collections.abc import Collection

from popproj.store.views.of_runs import View


def list_rate_views(tables: Collection[str]) -> list[View]:
    """The views that these stored tables allow. Each needs `scenario_special_population` too."""
    group = ", subgroup" * ("subgroups" in tables)
    cell = f"year, region, sex, age{group}"
    special = f"LEFT JOIN scenario_special_population special USING (scenario, {cell})"
    # Each view, by the table of rates that it needs.
    views = {
        "scenario_headship": View(
            "households",
            "People, but for the special population, times their headship rates",
            f"""SELECT scenario, trajectory, year, region,
            sum((people.count - coalesce(special.count, 0)) * value) AS households{group}
        FROM scenario_population people
        JOIN scenario_headship USING (scenario, {cell}) {special} GROUP BY ALL""",
            {"households": "Households"},
        ),
        "participation_rates": View(
            "participants",
            "People times each table of [results] rates, such as the labour force",
            f"""SELECT scenario, trajectory, year, region, name, sum(people.count * value) AS count,
            sum(coalesce(special.count, 0) * value) AS special_count{group}
        FROM scenario_population people
        JOIN participation_rates USING ({cell}) {special} GROUP BY ALL""",
            {
                "name": "The table's name in [results] rates",
                "count": "All people times their rates",
                "special_count": "The part of count that comes from the special population",
            },
        ),
    }
    return [view for table, view in views.items() if table in tables]
