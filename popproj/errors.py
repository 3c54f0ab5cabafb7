"""What popproj tells a user about bad or doubtful input."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from difflib import get_close_matches

_ITEMS_SHOWN = 8


@dataclass(frozen=True)
class Problem:
    """One fault in the input: where it is, what is wrong and how to mend it.

    An `InputError` holds one or more problems. Each prints as two sentences, so write `fault` and
    `remedy` without a full stop.

    Parameters
    ----------
    source
        Where the fault is: a file, a frame, or a section of the configuration.
    fault
        What is wrong, starting in lower case.
    remedy
        What the user should do, starting with a capital.
    rows
        The numbers of the rows at fault, if any. The first eight are printed.

    Examples
    --------
    >>> from popproj.plugin import Problem
    >>> print(Problem("deaths.csv", "count is negative", "Give at least 0", rows=(7, 12)))
    deaths.csv, rows 7, 12: count is negative. Give at least 0.
    """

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
    """The error for a table, a setting or an argument that cannot be used.

    It is a `ValueError`, whose message has one line for each fault that was found. A model raises
    it to refuse its options or its tables.

    Parameters
    ----------
    *problems
        A `popproj.plugin.Problem` for each fault. The attribute `problems` holds them as a tuple.

    Examples
    --------
    >>> import polars as pl
    >>> import popproj
    >>> deaths = pl.DataFrame({"year": [2022, 2023], "count": ["310", "many"]})
    >>> try:
    ...     popproj.import_table(deaths)
    ... except popproj.InputError as error:
    ...     for problem in error.problems:
    ...         print(problem.rows, problem.fault)
    (2,) count 'many' is not valid
    """

    def __init__(self, *problems: Problem) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(map(str, self.problems))


class ForecastWarning(UserWarning):
    """The category of the warnings that `forecast` and `fit_component` issue.

    Such a warning says what was assumed about a table, or that a fit has not converged. Python's
    `warnings` module can collect these warnings, hide them or turn them into errors.

    Examples
    --------
    Stop if a fit has not converged, and let other warnings pass:

    >>> import warnings
    >>> import popproj
    >>> with warnings.catch_warnings():
    ...     warnings.filterwarnings("error", ".*NOT CONVERGED", popproj.ForecastWarning)
    ...     warnings.warn("fertility: NOT CONVERGED", popproj.ForecastWarning)  # As a fit would.
    Traceback (most recent call last):
        ...
    popproj.errors.ForecastWarning: fertility: NOT CONVERGED
    """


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
