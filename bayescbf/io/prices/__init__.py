"""Tables of prices: their columns, the role of each, their times, and the files they come in."""
