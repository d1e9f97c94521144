"""Estimates of the parameters, and what their error adds to the MSE. Arrays only."""
