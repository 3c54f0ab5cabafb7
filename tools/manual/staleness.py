"""Tells whether the outputs and pictures in the Markdown pages still match fresh ones.

Another processor gives slightly other draws, so figures need only be close.
"""

import re
from statistics import median

from manual.examples import BLOCK

_FIGURE = re.compile(r"\d[\d,]*(?:\.\d+)?")
_USUAL_DIFFERENCE, _FEWEST_FIGURES = 0.1, 6


def outputs_agree(stored: str, fresh: str) -> bool:
    """Whether two versions of a page have the same words and close figures in each output."""
    old, new = (
        [b[3] for b in BLOCK.finditer(page) if b[1] == "output"] for page in (stored, fresh)
    )
    return all(map(_texts_agree, old, new))


def _texts_agree(stored: str, fresh: str) -> bool:
    old, new = ([float(f.replace(",", "")) for f in _FIGURE.findall(t)] for t in (stored, fresh))
    if _list_words(stored) != _list_words(fresh) or len(old) != len(new):
        return False
    # Years and labels are the same in both, and would hide a change in the other figures.
    changes = [abs(a - b) / max(a, b) for a, b in zip(old, new, strict=True) if a != b]
    is_judged = len(changes) >= max(len(old) / 4, _FEWEST_FIGURES)
    return not is_judged or median(changes) < _USUAL_DIFFERENCE


def pictures_agree(stored: str, fresh: str) -> bool:
    """Whether two SVG charts have the same words and kinds of mark."""

    def describe(picture: str) -> set[str]:
        labels = " ".join(re.findall(r">([^<]+)</(?:text|tspan)>", picture))
        return {*_list_words(labels), *re.findall(r'class="(mark-\w+)', picture)}

    return describe(stored) == describe(fresh)


def _list_words(text: str) -> list[str]:
    """The words, without a parameter's name in brackets: which one is worst varies."""
    return sorted(re.findall(r"[^\W\d]{2,}", re.sub(r"\([a-z_\d\[\],]+\)", "", text)))
