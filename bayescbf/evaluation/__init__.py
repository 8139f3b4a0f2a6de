"""Judging any models: comparisons and backtests."""
