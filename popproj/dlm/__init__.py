"""Dynamic linear models of monthly and quarterly counts, after Husby and Visser (2021)."""

from popproj.dlm.evaluation import evaluate
from popproj.dlm.fitted_model import DlmFit
from popproj.dlm.fitting import fit
from popproj.dlm.parts import DLM1, DLM2, Autoregression, Dlm, Harmonics, Noise, Trend

Fit = DlmFit
"""The public name of `DlmFit`, which is distinct from the plugin contract's `Fit`."""

__all__ = [
    "DLM1",
    "DLM2",
    "Autoregression",
    "Dlm",
    "Fit",
    "Harmonics",
    "Noise",
    "Trend",
    "evaluate",
    "fit",
]
