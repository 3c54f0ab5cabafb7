"""What can be told of the lower version bounds without installing them."""

import re
from importlib.metadata import requires

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

from helpers import ROOT
from lowest_versions import lower_bounds, requirements

BOUNDS = {name: Version(bound) for name, bound in lower_bounds().items()}
# The bounds are for the oldest Python. On a newer one, pip takes the later releases that it needs.
OLDEST_PYTHON = {"python_version": "3.11", "python_full_version": "3.11.0"}


def test_every_dependency_has_a_lower_bound_and_a_pin_that_meets_it():
    pins = dict(re.findall(r"(?m)^([\w-]+)==([\w.]+)", (ROOT / "constraints.txt").read_text()))
    assert len(BOUNDS) == len(requirements())
    assert [name for name, bound in BOUNDS.items() if Version(pins[name]) < bound] == []


def test_no_bound_is_below_what_another_dependency_needs():
    too_low = []
    for dependency in map(Requirement, requirements()):
        for needed in map(Requirement, requires(dependency.name) or ()):
            bound = BOUNDS.get(canonicalize_name(needed.name))
            applies = not needed.marker or any(
                needed.marker.evaluate(OLDEST_PYTHON | {"extra": extra})
                for extra in ("", *dependency.extras)
            )
            floors = [Version(part.version) for part in needed.specifier if part.operator == ">="]
            if bound and applies and bound < max(floors, default=bound):
                too_low.append(f"{dependency.name} needs {needed}")
    assert too_low == []


@pytest.mark.parametrize(
    ("name", "release", "fault"),
    [
        ("statsmodels", "0.14.5", "It cannot be imported with pandas 3, nor 0.14.0 with NumPy 2"),
        ("duckdb", "1.4.4", "A relation cannot be read once its connection is collected"),
    ],
)
def test_releases_that_fail_are_left_out(name, release, fault):
    assert BOUNDS[name] > Version(release), fault
