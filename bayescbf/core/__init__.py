"""The contract: what a model must answer. All that is generic is written against it."""
