"""Plots of fits and of Monte Carlo studies. Each takes and returns a figure or axes."""

from sae_ssm.reporting.plot_maps import plot_map
from sae_ssm.reporting.plot_precision import plot_cv, plot_shrinkage
from sae_ssm.reporting.plot_residuals import residual_panels
from sae_ssm.reporting.plot_series import plot_areas, plot_coefficients, plot_components
from sae_ssm.reporting.plot_studies import (
    plot_conditional_bias,
    plot_relative_measures,
    plot_size_groups,
)

__all__ = [
    "plot_areas",
    "plot_coefficients",
    "plot_components",
    "plot_conditional_bias",
    "plot_cv",
    "plot_map",
    "plot_relative_measures",
    "plot_shrinkage",
    "plot_size_groups",
    "residual_panels",
]
