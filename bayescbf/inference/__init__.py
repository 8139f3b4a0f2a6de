"""Estimation: MAP, its covariance estimators, the Laplace approximation and NUTS."""
