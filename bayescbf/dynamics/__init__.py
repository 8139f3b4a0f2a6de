"""The recursions for the conditional mean Σ in the paper's family."""
