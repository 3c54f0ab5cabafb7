"""Changes a model as a configuration asks: its priors by name, and which terms it has."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from popproj.bayes.model.axes import name_settings
from popproj.bayes.model.design import Design
from popproj.bayes.model.prior_parser import parse_prior
from popproj.bayes.model.priors import (
    HalfNormal,
    Normal,
    Prior,
    Unknown,
    autoregressive,
    check_setting,
    independent,
    smooth,
    step,
)
from popproj.bayes.model.terms import Model, Term
from popproj.errors import ValidationLog, listing, refuse, suggestion
from popproj.tables.events import Events

_TIME_KNOTS = 8
_BREAK_AGES = (2, 17, 27, 42, 62)
_AGE_KNOTS = tuple(range(2, 100, 5))


def apply_overrides(
    model: Model, events: Events, priors: Mapping[str, Any], terms: Mapping[str, Any], source: str
) -> Model:
    """Change a model's priors and terms as configured, and add terms for the table's breaks.

    A prior is a number, which fixes the hyperparameter, or text such as `HalfNormal(0.5)`. A term
    is False to drop it, True to add it with priors that suit its name, or a prior for each
    dimension. Raises one InputError that lists every change that cannot be made.
    """
    log = ValidationLog()
    model = replace(model, terms=[*model.terms, *_break_terms(events)])
    for name, change in terms.items():
        try:
            model = _override_term(model, events, name, change)
        except ValueError as error:
            log.problem(source, f"terms.{name} = {change!r} is not valid", str(error))
    for name, prior in priors.items():
        try:
            model = _override_prior(model, name, prior)
        except ValueError as error:
            log.problem(source, f"priors.{name} = {prior!r} is not valid", str(error))
    log.raise_problems()
    try:
        Design(model, events)
    except ValueError as error:
        raise refuse(source, str(error), "Change its terms") from None
    return model


def _break_terms(events: Events) -> Iterator[Term]:
    """Terms for a jump at each break: overall, and smaller ones by region and by age."""
    for year in events.breaks:
        jump = step(year - events.labels["year"][0] - 0.5, 1.0).at(_times_around(year, events))
        yield Term(f"break_{year}", year=jump)
        for name in ("region", "age"):
            shape = independent(0.1) if name == "region" else smooth(0.1, 20).at(_BREAK_AGES)
            yield Term(f"{name}_break_{year}", loading=None, year=jump, **{name: shape})


def _times_around(year: int, events: Events) -> list[float]:
    """The times of the last period before a year, and of the first period from that year on."""
    times = np.array(events.labels["year"]) - events.labels["year"][0]
    place = int(np.searchsorted(events.labels["year"], year))
    return [times[max(place - 1, 0)], times[place]]


def _all_terms(model: Model) -> Iterator[Term]:
    for term in model.terms:
        yield from (term, term.loading) if term.loading else (term,)


def _override_prior(model: Model, name: str, written: Any) -> Model:
    prior = parse_prior(written) if isinstance(written, str) else written
    if name == "intercept":
        if not isinstance(prior, Normal):
            raise ValueError('Write it as "Normal(mean, sd)"')
        return replace(model, intercept=prior)
    names = [
        "sd_cell",
        *(
            unknown
            for term in _all_terms(model)
            for unknown in name_settings(term.name, term.priors)[1]
        ),
    ]
    if name not in names:
        raise ValueError(
            f"The model has no such unknown. {suggestion(name, [*names, 'intercept'])}"
        )
    if not isinstance(prior, Unknown | int | float) or isinstance(prior, bool):
        raise ValueError('Give a number, or text such as "HalfNormal(0.5)"')
    if name == "sd_cell":
        return replace(model, sd_cell=prior)
    check_setting(name.partition("_")[0], prior)
    return replace(model, priors={**model.priors, name: prior})


def _override_term(model: Model, events: Events, name: str, change: Any) -> Model:
    names = [term.name for term in _all_terms(model)]
    if change is False:
        if name not in names:
            raise ValueError(f"The model has no such term. {suggestion(name, names)}")
        return _replace_term(model, name, None)
    if change is True:
        if name in names:
            return model
        priors = _priors_by_role(name)
    elif isinstance(change, Mapping) and change:
        priors = {
            key: parse_prior(written) if isinstance(written, str) else written
            for key, written in change.items()
        }
    else:
        raise ValueError(
            'Give true, false, or priors such as { year = "random_walk(HalfNormal(0.1))" }'
        )
    dimensions = [*events.labels, *events.groupings]
    for dimension, prior in priors.items():
        if dimension not in dimensions:
            raise ValueError(
                f"The table has no {dimension}: name the term after {listing(dimensions)}"
            )
        if not isinstance(prior, Prior):
            raise ValueError(f"Give {dimension} a process, such as independent(HalfNormal(0.5))")
    if name in names:
        return _replace_term(model, name, priors)
    return replace(model, terms=[*model.terms, Term(name, loading=None, **priors)])


def _replace_term(model: Model, name: str, priors: Mapping[str, Prior] | None) -> Model:
    """Replace the named term's priors, or drop the term if `priors` is None.

    A bilinear term keeps its loading when its priors change.
    """

    def replace_in(term: Term | None) -> Term | None:
        if term is None or (term.name == name and priors is None):
            return None
        new_priors = priors if term.name == name and priors else term.priors
        return Term(term.name, loading=replace_in(term.loading), **new_priors)

    return replace(model, terms=[term for term in map(replace_in, model.terms) if term])


def _priors_by_role(name: str) -> dict[str, Prior]:
    """Default priors for the dimensions in a term's name.

    For example, `age_region_time` gets a persistent AR(1) series for each age and region.
    """
    dimensions = ["year" if part == "time" else part for part in name.split("_")]
    priors: dict[str, Prior] = {}
    for dimension in dimensions:
        sd = 1.0 if priors else HalfNormal(0.1 if "year" in dimensions else 0.5)
        if dimension == "year":
            priors[dimension] = autoregressive(sd, 0.95).at(_TIME_KNOTS)
        elif dimension == "age" and len(dimensions) > 1:
            priors[dimension] = independent(sd).at(_AGE_KNOTS)
        else:
            priors[dimension] = independent(sd)
    return priors
