"""What popproj tells a user about bad or doubtful input."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from difflib import get_close_matches

_ITEMS_SHOWN = 8


@dataclass(frozen=True)
class Problem:
    """One fault: where it is, what it is and how to mend it."""

    source: str
    fault: str
    remedy: str
    rows: tuple[int, ...] = ()

    def __str__(self) -> str:
        place = self.source
        if self.rows:
            place += f", {'row' if len(self.rows) == 1 else 'rows'} {listing(self.rows)}"
        return f"{place}: {self.fault}. {self.remedy}."


class InputError(ValueError):
    """The input cannot be used. `problems` holds every fault that was found."""

    def __init__(self, *problems: Problem) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(map(str, self.problems))


class ForecastWarning(UserWarning):
    """A warning about a forecast that is returned as a frame, such as NOT CONVERGED."""


@dataclass
class ValidationLog:
    """Collects problems, so that all can be reported at once, and warnings, which stop nothing."""

    problems: list[Problem] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def problem(self, source: str, fault: str, remedy: str, rows: Iterable[int] = ()) -> None:
        self.problems.append(Problem(source, fault, remedy, tuple(rows)))

    def warn(self, source: str, message: str) -> None:
        self.warnings.append(f"{source}: {message}.")

    def note(self, source: str, message: str) -> None:
        """Record how an input was understood."""
        self.notes.append(f"{source}: {message}.")

    @contextmanager
    def catching(self) -> Iterator[None]:
        """Keep the problems of a step that fails, and go on to the next."""
        try:
            yield
        except InputError as error:
            self.problems.extend(error.problems)

    def raise_problems(self) -> None:
        if self.problems:
            raise InputError(*dict.fromkeys(self.problems))


@contextmanager
def attributed_to(plugin: str) -> Iterator[None]:
    """Add the plugin's name to the traceback of any exception that it raises."""
    try:
        yield
    except Exception as error:
        error.add_note(f"This came from {plugin}.")
        raise


def refuse(source: str, fault: str, remedy: str, rows: Iterable[int] = ()) -> InputError:
    """The error for a single problem."""
    return InputError(Problem(source, fault, remedy, tuple(rows)))


def listing(items: Sequence[object]) -> str:
    """The first few items as text, and how many more there are."""
    shown = ", ".join(map(str, items[:_ITEMS_SHOWN]))
    hidden = len(items) - _ITEMS_SHOWN
    return f"{shown} and {hidden:,} more" if hidden > 0 else shown


def suggestion(wrong: str, choices: Iterable[str]) -> str:
    """A remedy that names the nearest of the choices, or all if none is near."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    if not by_lower_case:
        return "Remove it"
    # A name that was cut short is a better match than one with the same letters.
    longer = [choice for choice in by_lower_case if choice.startswith(f"{wrong.lower()}_")]
    if nearest := get_close_matches(wrong.lower(), longer or by_lower_case, n=1, cutoff=0.5):
        return f"The nearest match is {by_lower_case[nearest[0]]!r}"
    return f"Use one of {listing([repr(choice) for choice in by_lower_case.values()])}"
