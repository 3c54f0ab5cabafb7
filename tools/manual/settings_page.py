"""Generates the reference of the configuration's keys, from the classes that validate them."""

import ast
import dataclasses
import inspect
import json
import textwrap
from collections.abc import Iterator
from enum import EnumType
from typing import Any, Literal, NamedTuple, get_args, get_origin, get_type_hints

import popproj
from manual.public_names import read_assignment_docstrings
from popproj.config import sections, steering_sections
from popproj.config.control_section import ControlSettings, EarlierRun
from popproj.config.housing_section import HousingSettings
from popproj.config.results_section import Boundaries, ResultsSettings
from popproj.reading.settings import File


class Part(NamedTuple):
    """A table of keys: those of the class `kind`, without any that it inherits from `but`."""

    title: str
    text: str
    kind: type
    but: type = object


PARTS = (
    Part("[projection]", "See [Configuration](../configuration.md).", sections.ProjectionSettings),
    Part(
        "[data]",
        "Each key names an [input table](../tables.md). Its value is a path, or these settings of "
        "a [file](../files.md#the-recipe). Any other setting that names a table may take them too.",
        File,
    ),
    Part(
        "Events in [data]",
        "A table of events also takes these keys. A table of stocks takes only `concordance`.",
        sections.EventsEntry,
        File,
    ),
    Part("[sampling]", "See [After NOT CONVERGED](../convergence.md).", sections.SamplingOptions),
    Part("[regions]", "See [Imperfect statistics](../imperfect.md#boundaries).", sections.Regions),
    Part("[groups]", "See [Groups](../groups.md).", sections.GroupSettings),
    Part(
        "[scenarios.NAME]",
        "See [Scenarios](../scenarios.md). The section `[cross]` lists "
        "[sets of scenarios](../scenarios.md#crossing-sets-of-assumptions) to combine. In place "
        "of a path, `net_migration` may have the keys of the section `[net_migration]`.",
        steering_sections.Scenario,
    ),
    Part("A scenario's changes", "Each of `changes` has these keys.", steering_sections.Change),
    Part("[national]", "See [Assumptions](../assumptions.md).", steering_sections.NationalSettings),
    Part("[control]", "See [Control totals](../controls.md).", ControlSettings),
    Part("An earlier run in [control]", "In place of its folder, you may give these.", EarlierRun),
    Part("[housing]", "See [Housing](../housing.md).", HousingSettings),
    Part(
        "[nowcast.COMPONENT]", "See [Nowcasts](../nowcasts.md).", steering_sections.NowcastSettings
    ),
    Part(
        "[drivers]", "See [Other systems](../other-systems.md).", steering_sections.DriverSettings
    ),
    Part("[propop]", "See [Other systems](../other-systems.md).", sections.PropopSettings),
    Part("[results]", "See [Results](../results.md).", ResultsSettings),
    Part("Boundaries in [results]", "See [The report](../report.md#maps).", Boundaries),
    Part("[limits]", "See [Production](../production.md#size).", sections.Limits),
)
_OPENING = """# Settings

These are all the keys of a [configuration](../configuration.md). The page is generated \
from the code.
"""
_MODELS = """
## A component's section

Each component has a section, such as `[fertility]`. It takes `model`, which is `"default"` \
unless you say otherwise, and `method`, which replaces that of `[sampling]`. It also takes the \
options of its [model](../models.md). `[net_migration]` takes those of \
[`given`](../assumptions.md#net-migration-by-age), and sets its option `net` itself.

| Component | Model | Options | What it is |
| --- | --- | --- | --- |
"""


def write_settings_page() -> str:
    text = _OPENING
    for part in PARTS:
        text += f"\n## {part.title}\n\n{part.text}\n\n"
        text += "| Key | Default | Meaning |\n| --- | --- | --- |\n"
        text += "".join(
            f"| `{key}` | {default} | {meaning} |\n" for key, default, meaning in list_keys(part)
        )
    models = popproj.installed_models().filter(package="popproj")
    rows = models.select("component", "model", "options", "summary").iter_rows()
    return text + _MODELS + "".join(f"| `{a}` | `{b}` | {c} | {d} |\n" for a, b, c, d in rows)


def list_keys(part: Part) -> Iterator[tuple[str, str, str]]:
    """Each key with its default and its meaning. A key that has no docstring is a KeyError."""
    meanings: dict[str, str] = {}
    for parent in filter(dataclasses.is_dataclass, reversed(part.kind.__mro__)):
        [definition] = ast.parse(textwrap.dedent(inspect.getsource(parent))).body
        meanings |= read_assignment_docstrings(definition.body)
    hints = get_type_hints(part.kind)
    for field in dataclasses.fields(part.kind):
        if field.name not in getattr(part.but, "__dataclass_fields__", ()):
            meaning = " ".join(meanings[field.name].split())
            if choices := [f"`{json.dumps(each)}`" for each in list_choices(hints[field.name])]:
                known = meaning + _format_default(field)
                is_explained = all(choice.strip("`") in known for choice in choices)
                meaning += "" if is_explained else f" The choices are {', '.join(choices)}."
            yield field.name, _format_default(field), meaning


def list_choices(hint: Any) -> list[Any]:
    """The values that a type names, as a Literal or an enumeration."""
    if isinstance(hint, EnumType):
        return [member.value for member in hint]
    if get_origin(hint) is Literal:
        return list(get_args(hint))
    return [choice for argument in get_args(hint) for choice in list_choices(argument)]


def _format_default(field: dataclasses.Field[Any]) -> str:
    if field.default is dataclasses.MISSING:
        return "required" if field.default_factory is dataclasses.MISSING else ""
    is_unbounded = field.name in ("from_year", "to_year")
    return "" if field.default in (None, ()) or is_unbounded else f"`{json.dumps(field.default)}`"
