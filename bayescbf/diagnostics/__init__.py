"""Checks of a fitted model: inner-product tests, predictive checks and cross-validation."""
