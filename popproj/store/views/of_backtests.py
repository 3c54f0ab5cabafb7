"""The SQL views that average a backtest's scores."""

from popproj.store.views.of_runs import View
from popproj.tables.result_schemas import INTERVALS

_SCORES = {
    "figures": ("count(*)", "Number of figures scored"),
    "wape": (
        "sum(abs(median - observed)) / nullif(sum(abs(observed)), 0)",
        "The medians' absolute errors over the observed figures, both summed",
    ),
    "mape": (
        "avg(abs(median - observed) / nullif(abs(observed), 0))",
        "Mean absolute relative error of the median, where the observed figure is not 0",
    ),
    "mase": ("avg(abs(median - observed) / naive_error)", "Mean absolute error over naive_error"),
    "bias": (
        "sum(median - observed) / nullif(sum(abs(observed)), 0)",
        "The medians' errors over the observed figures, both summed; positive is too high",
    ),
    "crps": ("avg(crps)", "Mean continuous ranked probability score, in people"),
    **{
        f"interval_score_{level}": (f"avg(interval_score_{level})", f"Mean, at {level}%")
        for level in INTERVALS
    },
    **{
        f"coverage_{level}": (
            f"avg((abs(pit - 0.5) <= {level / 200})::INTEGER)",
            f"Share of observed figures inside the {level}% interval, with ties randomised",
        )
        for level in INTERVALS
    },
}


def _build_score_view(by: str = "") -> View:
    """Build the view of each model's scores by target and level, and by the column `by` if any."""
    measures = ", ".join(f"{formula} AS {name}" for name, (formula, _) in _SCORES.items())
    keys, where = (f"{by},", f"WHERE {by} IS NOT NULL") if by else ("", "")
    return View(
        f"scores_by_{by}" if by else "scores",
        f"Each model's scores, {f'by {by}' if by else 'over all origins and horizons'}",
        f"SELECT model, target, level, {keys} {measures} FROM held_out {where} GROUP BY ALL",
        {name: description for name, (_, description) in _SCORES.items()},
    )


SCORE_VIEWS = [_build_score_view(by) for by in ("", "base_year", "horizon", "region", "age")]
