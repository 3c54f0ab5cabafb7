"""The command line's options."""

import pytest

from popproj import InputError
from popproj.cli.options import parse_overrides


def test_a_value_is_toml_or_else_text_and_a_flag_comes_last():
    settings = ["chance=false", "mortality.model = lee_carter", "a.b=[1, 2]", "projection.seed=1"]
    assert parse_overrides(settings, seed=2, trajectories=None) == {
        "chance": False,
        "mortality.model": "lee_carter",
        "a.b": [1, 2],
        "projection.seed": 2,
    }


@pytest.mark.parametrize("setting", ["seed", "=2"])
def test_a_setting_needs_a_key_and_a_value(setting):
    with pytest.raises(InputError, match="not KEY=VALUE"):
        parse_overrides([setting])
