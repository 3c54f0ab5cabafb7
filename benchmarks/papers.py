"""The four papers' results beside ours, as Markdown: python benchmarks/papers.py DATA"""

import sys
import tempfile
from pathlib import Path

import polars as pl

import popproj
from popproj import dlm, flows

DEVIANCES = (
    ("britain_1966_1971", False, 4.367),
    ("northern_ireland_illness", False, 3.496),
    ("northern_ireland_illness", True, 223.4),
    ("northern_ireland_no_illness", False, 18.32),
    ("northern_ireland_no_illness", True, 814.1),
)
PLACES = {
    "britain_1966_1971": "Britain, 1966 to 1971",
    "northern_ireland_illness": "Northern Ireland, ill",
    "northern_ireland_no_illness": "Northern Ireland, not ill",
}
COVERAGES = {"M1": (59.6, 84.5, 94.6), "M2": (61.2, 83.4, 93.9), "M3": (59.8, 86.1, 95.1)}
COVERED = """
    WITH intervals AS (
        SELECT year, origin, destination, age,
               quantile_cont(count, [0.25, 0.75, 0.1, 0.9, 0.025, 0.975]) AS q
        FROM predicted_counts WHERE year <= 2000 GROUP BY ALL)
    SELECT 100 * avg((count BETWEEN q[1] AND q[2])::INT),
           100 * avg((count BETWEEN q[3] AND q[4])::INT),
           100 * avg((count BETWEEN q[5] AND q[6])::INT)
    FROM intervals JOIN history USING (year, origin, destination, age)"""
SMOOTHING = """
    WITH series AS (
        SELECT year, sum(median) AS modelled, sum(direct) AS direct FROM rates
        WHERE stage = 'fitted' AND sex = 'female' AND region = ? GROUP BY ALL),
    steps AS (
        SELECT *, modelled - lag(modelled) OVER time AS a, direct - lag(direct) OVER time AS b
        FROM series WINDOW time AS (ORDER BY year))
    SELECT max(abs(modelled / direct - 1)), stddev(a) / stddev(b) FROM steps"""


def listed(values, form):
    return ", ".join(format(value, form) for value in values)


def mcdonald(data, out):
    for name, diagonal, deviance in DEVIANCES:
        zeros = [("Belfast", "Belfast")] * diagonal
        path = data / "mcdonald" / f"{name}.csv"
        fit = flows.quasi_independence(path, diagonal=diagonal, zeros=zeros)
        label = PLACES[name] + ", with moves within regions" * diagonal
        yield f"Deviance: {label}", deviance, f"{fit.deviance:.4g}"


def husby_and_visser(data, out):
    moves = data / "netherlands_monthly" / "moves_as_in_paper.csv"
    theirs = pl.read_csv(moves.with_name("expected_cross_validation_mape.csv"))
    for model, rows in (
        ("dlm1", {"dlm1": "DLM1"}),
        ("dlm2", {"dlm2": "DLM2", "seasonal_naive": "Naïve"}),
    ):
        scores = dlm.evaluate(moves, model, "2016-03", "2018-03")
        means = scores.group_by("model", "horizon").agg(pl.col("mape").mean()).sort("horizon")
        for ours, name in rows.items():
            published = listed(theirs.filter(model=name)["mean"], ".4f")
            label = f"MAPE at {listed(means['horizon'].unique(), 'd')} months: {name}"
            yield label, published, listed(means.filter(model=ours)["mape"], ".4f")
    year, month = (
        dlm.fit(moves).smoothed().filter(turning_point="peak")[-1, ["year", "month"]].row(0)
    )
    yield "The trend's last peak", "2017-03", f"{year}-{month:02}"


def wisniowski_and_raymer(data, out):
    for variant, published in COVERAGES.items():
        results = popproj.fit(
            data / "italy" / "m3.toml",
            "internal_migration",
            out / variant,
            overrides={"internal_migration.variant": variant},
        )
        ours = listed(results.sql(COVERED).row(0), ".1f")
        yield f"Coverage at 50, 80, 95%: {variant}", listed(published, ".1f"), ours


def bryant_and_nissen(data, out):
    results = popproj.fit(data / "nz_ta" / "emigration.toml", "emigration", out / "nz")
    gap, changes = (
        results.sql(SMOOTHING, ["Auckland"])[0, 0],
        results.sql(SMOOTHING, ["Wairoa"])[0, 1],
    )
    yield "Auckland's modelled rates", "Follow the direct ones", f"Within {gap:.1%}"
    yield "Wairoa's modelled rates", "Are smoother", f"Yearly changes {changes:.2f} as large"


PAPERS = {
    "McDonald": mcdonald,
    "Husby and Visser": husby_and_visser,
    "Wiśniowski and Raymer": wisniowski_and_raymer,
    "Bryant and Nissen": bryant_and_nissen,
}

if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        for title, rows in PAPERS.items():
            print(f"\n## {title}\n\n| Result | Published | popproj |\n| --- | --- | --- |")
            for row in rows(Path(sys.argv[1]), Path(scratch)):
                print("|", " | ".join(map(str, row)), "|", flush=True)
