"""A model of a user's own, from its four methods."""
