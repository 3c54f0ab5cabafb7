"""Reads a prior from text, such as `random_walk(HalfNormal(0.1)) + independent(0.05)`.

The text is written as in Python, but only parsed: nothing but the toolkit's priors can be called.
"""

import ast
from collections.abc import Callable
from typing import Any

from popproj.bayes.model import priors
from popproj.errors import suggestion

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    function.__name__: function
    for function in (
        priors.HalfNormal,
        priors.HalfNormalPrecision,
        priors.Normal,
        priors.Uniform,
        priors.autoregressive,
        priors.damped_trend,
        priors.drift,
        priors.independent,
        priors.random_walk,
        priors.smooth,
    )
}


def parse_prior(text: str) -> Any:
    """Parse a prior, or raise a ValueError that says what is wrong with the text."""
    try:
        return _evaluate(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, RecursionError):
        raise ValueError("Write it as a call, such as HalfNormal(0.5)") from None
    except (TypeError, AttributeError) as error:
        raise ValueError(f"Check its arguments ({error})") from None


def _evaluate(node: ast.expr) -> Any:
    match node:
        case ast.BinOp(left, ast.Add(), right):
            first, second = _evaluate(left), _evaluate(right)
            if not (isinstance(first, priors.Prior) and isinstance(second, priors.Prior)):
                raise ValueError("Only processes such as random_walk() can be added")
            return first + second
        case ast.Call(function, arguments, keywords):
            named = {str(keyword.arg): _evaluate(keyword.value) for keyword in keywords}
            return _look_up_function(function)(*map(_evaluate, arguments), **named)
        case ast.Constant(bool(value)):
            raise ValueError(f"Replace {value} by a number or a call")
    try:
        return ast.literal_eval(node)
    except ValueError:
        raise ValueError(f"Replace {ast.unparse(node)} by a number or a call") from None


def _look_up_function(node: ast.expr) -> Any:
    """Look up the prior function, or the method of a prior, that a call names."""
    match node:
        case ast.Name(name) if name in _FUNCTIONS:
            return _FUNCTIONS[name]
        case ast.Attribute(owner, "at" | "centred" as method):
            return getattr(_evaluate(owner), method)
    name = ast.unparse(node)
    raise ValueError(f"{name} is not a prior. {suggestion(name, _FUNCTIONS)}")
