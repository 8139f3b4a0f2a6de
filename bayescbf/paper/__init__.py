"""The paper's own procedures: its choice of orders, and its Monte Carlo studies."""
