"""Small area estimation over time, on statsmodels' state-space models."""

from sae_ssm import components, datasets, exceptions, plots, simulation, survey
from sae_ssm.comparison import compare
from sae_ssm.data.overlap import multiyear_acf, rotation_acf
from sae_ssm.data.variance_function import smooth_variances
from sae_ssm.files.read import read_table
from sae_ssm.files.write import write_tables
from sae_ssm.models.base import TimeSeriesEBLUP
from sae_ssm.models.named import EBLUP1, EBLUP2, EBLUP3, FayHerriot, RaoYu
from sae_ssm.models.restore import load
from sae_ssm.models.selection import select
from sae_ssm.results.prediction import PredictionResults
from sae_ssm.results.results import EBLUPResults

__version__ = "0.1.0"

__all__ = [
    "EBLUP1",
    "EBLUP2",
    "EBLUP3",
    "EBLUPResults",
    "FayHerriot",
    "PredictionResults",
    "RaoYu",
    "TimeSeriesEBLUP",
    "compare",
    "components",
    "datasets",
    "exceptions",
    "load",
    "multiyear_acf",
    "plots",
    "read_table",
    "rotation_acf",
    "select",
    "simulation",
    "smooth_variances",
    "survey",
    "write_tables",
]
