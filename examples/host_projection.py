"""A host's own projection of a closed population, in pandas. Run `popproj demo` first."""

import pandas as pd

import popproj

folder = "popproj-demo"
data = {name: pd.read_csv(f"{folder}/{name}.csv") for name in ("population", "births", "deaths")}
start = data["population"]["year"].max()
request = {"years": range(start, start + 25), "trajectories": 100, "ages": "single"}
request["overrides"] = {"chance": False}  # This host works in expected values, from one base.
cells = ["trajectory", "region", "sex"]


def by_age(frame, keys, column="value"):
    """A pandas table with a column for each age. "100+" becomes 100."""
    wide = frame.to_pandas().pivot(index=keys, columns="age", values=column)
    return wide.rename(columns=lambda age: int(str(age).rstrip("+"))).sort_index(axis="columns")


fertility = by_age(popproj.forecast("fertility", data, **request), ["year", "trajectory", "region"])
dying = popproj.forecast("mortality", data, measure="probability", **request)
surviving = 1 - by_age(dying, ["year", *cells])
# The demo's table has five-year groups, so the single ages to start from come from its results.
base = popproj.Results(folder).table("population").filter(year=start).collect()
people = by_age(base, cells, "count").groupby(["region", "sex"]).transform("mean")
people = people.loc[surviving.loc[start].index]

for year in request["years"]:
    older = people.shift(1, axis="columns", fill_value=0)
    older[100] += people[100]
    older *= surviving.loc[year]  # The probabilities go by age at the end of the year.
    women = ((people + older) / 2).xs("female", level="sex")
    births = (women * fertility.loc[year]).sum(axis="columns")
    children = pd.DataFrame({"female": births / 2.05, "male": births * 1.05 / 2.05}).stack()
    older[0] = children.rename_axis(cells) * surviving.loc[year][0]
    people = older

totals = people.sum(axis="columns").groupby("trajectory").sum().quantile([0.1, 0.5, 0.9])
print(f"Population in {start + 25}:\n{totals.round().to_string()}")
