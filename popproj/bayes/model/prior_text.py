"""Writes a model's terms and priors as the text that a configuration would give."""

import math

import polars as pl

from popproj.bayes.model.axes import NamedProcess, name_settings
from popproj.bayes.model.design import Design
from popproj.bayes.model.priors import Normal, Prior, Setting

_FUNCTIONS = {
    "noise": "independent({sd})",
    "walk": "random_walk({sd})",
    "ar": "autoregressive({sd}, {persistence})",
    "trend": "damped_trend({sd}, {persistence})",
    "drift": "drift(Normal({slope}, {sd}))",
    "smooth": "smooth({sd}, {length})",
}


def tabulate_terms(design: Design) -> pl.DataFrame:
    """The prior of each dimension of each term, as fitted: `term`, `dimension` and `prior`.

    The intercept and the sd of the cell noise have no dimension.
    """
    rows: list[tuple[str, str | None, str]] = [
        ("intercept", None, _format_setting(design.intercept))
    ]
    for term in design.declared_terms:
        processes = name_settings(term.name, term.priors)[0]
        rows += [
            (term.name, dimension, _format_prior(prior, processes[dimension], design))
            for dimension, prior in term.priors.items()
        ]
    rows.append(("sd_cell", None, _format_setting(design.setting("sd_cell"))))
    return pl.DataFrame(
        rows, dict.fromkeys(("term", "dimension", "prior"), pl.String), orient="row"
    )


def _format_prior(prior: Prior, processes: tuple[NamedProcess, ...], design: Design) -> str:
    calls = []
    for declared, process in zip(prior.processes, processes, strict=True):
        sd, persistence = (
            design.setting(each) if isinstance(each, str) else each
            for each in (process.sd, process.persistence)
        )
        length = -math.sqrt(3) / math.log(persistence) if isinstance(persistence, float) else 0.0
        settings = {"sd": sd, "persistence": persistence, "slope": process.slope, "length": length}
        call = _FUNCTIONS.get(declared.label, f"{declared.label}({{sd}})")
        calls.append(call.format(**{key: _format_setting(each) for key, each in settings.items()}))
    methods = ""
    if isinstance(prior.knots, tuple):
        methods = f".at([{', '.join(map(_format_setting, prior.knots))}])"
    elif prior.knots:
        methods = f".at({prior.knots})"
    methods += {None: "", "events": ".centred()", "equal": '.centred("equal")'}[prior.centre]
    text = " + ".join(calls)
    return f"({text}){methods}" if methods and len(calls) > 1 else text + methods


def _format_setting(setting: Setting | Normal) -> str:
    if isinstance(setting, int | float):
        return f"{setting:.4g}"
    return f"{type(setting).__name__}({', '.join(map(_format_setting, vars(setting).values()))})"
