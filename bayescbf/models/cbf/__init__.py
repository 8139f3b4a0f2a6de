"""The paper's family, CBF and CAW: parameters, priors, graph, standard errors and tests."""
