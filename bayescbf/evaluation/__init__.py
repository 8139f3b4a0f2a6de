"""Judging models: order selection, Monte Carlo studies, baselines and backtests."""
