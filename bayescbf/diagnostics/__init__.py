"""Checks of a fitted model: predictive checks and cross-validation."""
