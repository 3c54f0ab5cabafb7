"""All that a plugin imports from popproj, besides the toolkit in `popproj.bayes`."""

from popproj.components.contract import Fit, Forecast, Forecaster, Request
from popproj.components.factor_table import FactorTable
from popproj.demography.history import History
from popproj.demography.standards import standard_fertility, standard_mortality
from popproj.errors import InputError, Problem
from popproj.numerics.sampling import Sampling, random_stream
from popproj.numerics.sparse_matrices import PairList, SparseMatrices
from popproj.plugin.children import with_balanced_children
from popproj.plugin.out_migration import departures, with_destinations
from popproj.plugin.summed_flows import flow_totals
from popproj.plugin.table_model import ModelFit, ModelOptions, TableModel
from popproj.reading.settings import Source
from popproj.tables.events import Events
from popproj.tables.grid import Grid, SparseGrid

__all__ = [
    "Events",
    "FactorTable",
    "Fit",
    "Forecast",
    "Forecaster",
    "Grid",
    "History",
    "InputError",
    "ModelFit",
    "ModelOptions",
    "PairList",
    "Problem",
    "Request",
    "Sampling",
    "Source",
    "SparseGrid",
    "SparseMatrices",
    "TableModel",
    "departures",
    "flow_totals",
    "random_stream",
    "standard_fertility",
    "standard_mortality",
    "with_balanced_children",
    "with_destinations",
]
