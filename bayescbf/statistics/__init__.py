"""Methods that know no model: simulated paths, the bootstrap, and sparse regressions."""
