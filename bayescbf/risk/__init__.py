"""From a forecast of matrices to the distribution of returns, and the risk of portfolios."""
