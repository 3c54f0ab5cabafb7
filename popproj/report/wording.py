"""Formats figures and lists for the report's sentences."""

from collections.abc import Sequence

MINUS = "\u2212"


def format_people(count: float) -> str:
    """Format a count to three significant figures."""
    return f"{round(float(f'{count:.3g}')):,}".replace("-", MINUS)


def format_signed(count: float) -> str:
    return "+" * (count >= 0.5) + format_people(count)


def format_probability(share: float) -> str:
    return "over 99%" if share > 0.99 else "under 1%" if share < 0.01 else f"{share:.0%}"


def join_with_and(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(parts[:-1]), parts[-1])))
