"""How tables by group are read and checked."""

import polars as pl
import pytest

import grouped_register as country
from helpers import problems_of
from popproj.config.loading import load_config
from popproj.inputs.loading import load_inputs


def changed(name, change):
    tables = country.tables()
    entry = tables[name]
    tables[name] = (
        entry | {"path": change(entry["path"])} if isinstance(entry, dict) else change(entry)
    )
    return country.configure(tables)


def load(config, component):
    return load_inputs(load_config(config), project=False, only=component)


def test_everyone_s_table_is_the_sum_of_the_groups():
    history = load(country.configure(), "mortality").history
    parts = [group.events("deaths") for group in history.subgroups.values()]
    assert history.groups == country.GROUPS
    assert sum(part.counts for part in parts) == pytest.approx(history.events("deaths").counts)
    assert sum(part.exposure for part in parts) == pytest.approx(
        history.events("deaths").exposure, rel=1e-3
    )


def test_a_total_over_the_groups_is_not_a_group():
    def with_total(rows):
        total = rows.group_by(pl.exclude("nationality", "count")).agg(pl.sum("count"))
        return pl.concat([rows, total.with_columns(nationality=pl.lit("Total"))], how="diagonal")

    history = load(changed("population", with_total), "mortality").history
    assert history.groups == country.GROUPS
    assert history.population.values.sum() == country.tables()["population"]["count"].sum()


def test_a_blank_of_one_group_makes_everyone_s_count_unknown():
    is_blank = (pl.col("nationality") == "foreign") & (pl.col("year") == 2015)
    config = changed(
        "deaths", lambda rows: rows.with_columns(count=pl.when(~is_blank).then("count"))
    )
    deaths = load(config, "mortality").history.events("deaths").to_frame()
    assert deaths.filter(year=2015)["count"].fill_nan(None).count() == 0


def test_absent_rows_of_a_group_are_zero_with_a_warning():
    inputs = load(changed("deaths", lambda rows: rows.filter(pl.col("count") > 0)), "mortality")
    assert any("absent rows of 'few'" in warning for warning in inputs.warnings)


def test_the_changes_exposure_is_the_old_group_s():
    history = load(country.configure(), "subgroup_change").history
    events = history.events("subgroup_changes")
    axis = list(events.labels).index("subgroup")
    rate = events.counts.sum() / events.exposure.take(2, axis).sum()
    assert rate == pytest.approx(country.NATURALISATION, rel=0.03)


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        (
            "deaths",
            lambda rows: rows.with_columns(pl.col("nationality").replace("few", "fwe")),
            "'fwe'",
        ),
        (
            "deaths",
            lambda rows: rows.filter(pl.col("nationality") != "few"),
            "no rows for the group 'few'",
        ),
        ("subgroup_changes", lambda rows: rows.drop("new_nationality"), "new_"),
        ("subgroup_changes", lambda rows: rows.filter(pl.col("region") != "East"), "'East'"),
        (
            "child_subgroups",
            lambda rows: rows.filter(pl.col("mother_nationality") != pl.col("child_nationality")),
            "Give all births",
        ),
    ],
)
def test_faults_are_named(name, change, words):
    assert words in "\n".join(map(str, problems_of(changed(name, change))))


def test_columns_of_groups_may_be_written_as_words():
    names = {"mother_nationality": "Mother Nationality", "child_nationality": "Child nationality"}
    plain, renamed = (
        load(changed("child_subgroups", change), "child_subgroup").history.tables["child_subgroups"]
        for change in (lambda rows: rows, lambda rows: rows.rename(names))
    )
    assert (renamed.counts == plain.counts).all()


def test_a_file_may_have_its_own_name_for_the_column():
    rows = country.tables()["deaths"]["path"]
    entry = {"path": rows.rename({"nationality": "passport"}), "columns": {"passport": "subgroup"}}
    config = country.configure(country.tables() | {"deaths": entry})
    deaths = load(config, "mortality").history.subgroups["few"].events("deaths")
    assert deaths.counts.sum() == rows.filter(nationality="few")["count"].sum()
