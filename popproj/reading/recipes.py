"""Writes a file's settings as TOML, for the user to paste into a configuration."""

import json
import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from typing import Any


def format_setting(*keys_and_value: Any) -> str:
    """A line of TOML, as `columns."Live births" = "count"`, from its key's parts and value."""
    *keys, value = keys_and_value
    return f"{'.'.join(map(_format_key, keys))} = {_format_value(value)}"


def format_recipe(table: str, settings: Mapping[str, Any]) -> str:
    """The section of `[data]` that reads a table with these settings."""
    lines = [format_setting(key, value) for key, value in settings.items()]
    return "\n".join([f"[data.{table}]", *lines])


def split_key(key: str) -> list[str]:
    """Split the key of a setting, which may be quoted as in TOML, or hold a name with dots."""
    if '"' in key:
        with suppress(tomllib.TOMLDecodeError):
            nested, keys = tomllib.loads(f"{key} = 0"), []
            while isinstance(nested, dict):
                [(name, nested)] = nested.items()
                keys.append(name)
            return keys
    return key.split(".", 2 if key.startswith("labels") else 1)


def _format_key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _format_value(key)


def _format_value(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(format_setting(key, item) for key, item in value.items())} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_format_value, value))}]"
    if isinstance(value, int | float):
        return str(int(value) if value == int(value) else value)
    return json.dumps(str(value), ensure_ascii=False).replace("\x7f", "\\u007f")
