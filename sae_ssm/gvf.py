"""The earlier home of `sae_ssm.smooth_variances`."""

from sae_ssm.data.variance_function import smooth_variances

__all__ = ["smooth_variances"]
