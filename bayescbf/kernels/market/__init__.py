"""The kernels of MarketHAR."""
