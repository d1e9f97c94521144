"""Small area estimation over time, on statsmodels' state-space models."""

from typing import TYPE_CHECKING

from sae_ssm import _lazy

__version__ = "0.3.0"

__all__ = [
    "EBLUP1",
    "EBLUP2",
    "EBLUP3",
    "Boundaries",
    "EBLUPResults",
    "FayHerriot",
    "PredictionResults",
    "RaoYu",
    "TimeSeriesEBLUP",
    "compare",
    "components",
    "datasets",
    "exceptions",
    "families",
    "load",
    "multiyear_acf",
    "plots",
    "read_graph",
    "read_table",
    "restate_areas",
    "rotation_acf",
    "select",
    "simulation",
    "smooth_variances",
    "survey",
    "write_tables",
]

# Names and modules are imported on first use, so that ``sae-ssm --help`` need not wait for them.
if TYPE_CHECKING:
    from sae_ssm import components, datasets, exceptions, families, plots, simulation, survey
    from sae_ssm.comparison import compare
    from sae_ssm.data.overlap import multiyear_acf, rotation_acf
    from sae_ssm.data.restating import restate_areas
    from sae_ssm.data.variance_function import smooth_variances
    from sae_ssm.files.read import read_table
    from sae_ssm.files.write import write_tables
    from sae_ssm.geography.boundaries import Boundaries
    from sae_ssm.geography.graphs import read_graph
    from sae_ssm.models.base import TimeSeriesEBLUP
    from sae_ssm.models.named import EBLUP1, EBLUP2, EBLUP3, FayHerriot, RaoYu
    from sae_ssm.models.restore import load
    from sae_ssm.models.selection import select
    from sae_ssm.results.prediction_results import PredictionResults
    from sae_ssm.results.results import EBLUPResults
else:
    _lazy.install(
        homes={
            "compare": "comparison",
            "Boundaries": "geography.boundaries",
            "read_graph": "geography.graphs",
            "multiyear_acf": "data.overlap",
            "rotation_acf": "data.overlap",
            "restate_areas": "data.restating",
            "smooth_variances": "data.variance_function",
            "read_table": "files.read",
            "write_tables": "files.write",
            "TimeSeriesEBLUP": "models.base",
            "EBLUP1": "models.named",
            "EBLUP2": "models.named",
            "EBLUP3": "models.named",
            "FayHerriot": "models.named",
            "RaoYu": "models.named",
            "load": "models.restore",
            "select": "models.selection",
            "PredictionResults": "results.prediction_results",
            "EBLUPResults": "results.results",
        },
        light_packages=["cli", "data", "files", "models", "results"],
    )
