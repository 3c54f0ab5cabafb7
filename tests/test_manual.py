"""The tools that run the manual's examples and generate its reference."""

import re

import pytest

from helpers import ROOT
from manual.commands_page import write_commands_page
from manual.examples import ExampleError, run_page
from manual.python_pages import write_python_page
from manual.settings_page import write_settings_page
from manual.staleness import outputs_agree, pictures_agree
from popproj.config.loading import _SECTIONS
from popproj.tables.schemas import ALL_COMPONENTS

PAGE = """Text.

```csv title="a.csv"
x,y
```

```sh
cat a.csv
```

```output
{}```

```console
exit 1
```
"""


def test_a_page_gets_what_its_commands_print(tmp_path):
    assert run_page(PAGE.format("stale\n"), tmp_path) == PAGE.format("x,y\n")


def test_a_failing_example_stops_the_build(tmp_path):
    with pytest.raises(ExampleError, match=r"cat b\.csv"):
        run_page(PAGE.format("").replace("cat a", "cat b"), tmp_path)


def answer(heading="median", scale=1.0):
    rows = "".join(f"{year} {scale * 50 * year:,.1f}\n" for year in range(2025, 2035))
    return PAGE.format(f"year {heading}\n{rows}")


def test_other_draws_are_not_stale_but_other_words_or_figures_are():
    assert outputs_agree(answer(), answer(scale=1.01))
    assert not outputs_agree(answer(), answer(scale=1.3))
    assert not outputs_agree(answer(), answer(heading="mean"))
    assert not outputs_agree(PAGE.format(""), answer())


def test_a_picture_with_another_title_is_stale():
    picture = (ROOT / "docs" / "pictures" / "fan.svg").read_text(encoding="utf-8")
    assert pictures_agree(picture, picture.replace(">2030<", ">2031<"))
    assert not pictures_agree(picture, picture.replace(">Population<", ">Births<"))


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("commands", write_commands_page),
        ("python", write_python_page),
        ("settings", write_settings_page),
    ],
)
def test_the_reference_is_that_of_the_code(name, write):
    """If this fails, run `make docs-update`."""
    assert (ROOT / "docs" / "reference" / f"{name}.md").read_text(encoding="utf-8") == write()


def test_the_reference_has_every_section_of_a_configuration():
    named = re.findall(r"\[([a-z_]+)[].]", write_settings_page())
    assert {*_SECTIONS} - {*ALL_COMPONENTS} <= {*named}
