"""Forecasts of the coming days: their mean and their distribution."""
