"""Forecasts of the coming days: their exact mean and their distribution."""
