"""A model solved at given parameters. This package sees arrays only, never labels.

Axes are named R (replicates), K (areas), T (periods), p (covariates) and q (latent values). Every
array of data leads with a replicate axis, of length 1 where the replicates share it.
"""
