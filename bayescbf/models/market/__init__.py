"""MarketHAR: a market, and what it leaves, for a whole universe of assets."""
