"""The model written as plainly as possible, with SciPy's densities and nothing of the package."""

import numpy as np
from scipy import stats

OMEGA = np.array([[0.5, 0.2, 0.3], [0.2, 0.5, 0.25], [0.3, 0.25, 0.5]])
TRUTH = {"nu1": 20, "nu2": 18, "A": [0.5, 0.55, 0.5], "B": [0.8, 0.75, 0.78], "Omega": OMEGA}


def random_series(days, n, seed):
    rng = np.random.default_rng(seed)
    returns = rng.normal(size=(days, n + 6, n)) + rng.normal(size=(days, n + 6, 1))
    return returns.mT @ returns / (n + 6) * rng.lognormal(0, 0.3, (days, 1, 1))


def matrix_f_logpdf(Y, nu1, nu2, V):
    """By Bayes' rule in the Wishart mixture, at an arbitrary value of the mixing matrix."""
    Psi, inv = V + np.eye(len(V)), np.linalg.inv
    return (
        stats.wishart.logpdf(Psi, nu1, V)
        + stats.invwishart.logpdf(Y, nu2, Psi)
        - stats.wishart.logpdf(Psi, nu1 + nu2, inv(inv(V) + inv(Y)))
    )


def log_density(Y, Sigma, nu1, nu2=None):
    if nu2 is None:
        return stats.wishart.logpdf(Y, nu1, Sigma / nu1)
    return matrix_f_logpdf(Y, nu1, nu2, (nu2 - len(Y) - 1) / nu1 * Sigma)


def conditional_means(Y, params, dynamics, extra=0, past_Y=None, past_Sigma=None):
    """Σ for each day, and for `extra` more on which Y is replaced by its expectation."""
    Y, mean = np.asarray(Y), np.asarray(Y).mean(axis=0)
    Ys = [mean] * 30 if past_Y is None else list(past_Y)
    Sigmas = [mean] * 30 if past_Sigma is None else list(past_Sigma)
    A, Omega = np.asarray(params["A"]), np.asarray(params["Omega"])
    for t in range(len(Y) + extra):
        Sigma = Omega.copy()
        if hasattr(dynamics, "windows"):
            for a, window in zip(A, dynamics.windows, strict=True):
                Sigma += a @ np.mean(Ys[-window:], axis=0) @ a.T
        else:
            for i in range(dynamics.p * dynamics.k):
                Sigma += A[i] @ Ys[-1 - i // dynamics.k] @ A[i].T
            for j in range(dynamics.q * dynamics.k):
                b = np.asarray(params["B"])[j]
                Sigma += b @ Sigmas[-1 - j // dynamics.k] @ b.T
        Sigmas.append(Sigma)
        Ys.append(Y[t] if t < len(Y) else Sigma)
    return np.array(Sigmas[-len(Y) - extra :])


def daily_loglik(Y, params, dynamics):
    nu = [float(params[name]) for name in ("nu1", "nu2") if name in params]
    pairs = zip(np.asarray(Y), conditional_means(Y, params, dynamics), strict=True)
    return np.array([log_density(day, Sigma, *nu) for day, Sigma in pairs])


def numerical_gradient(function, x, step=1e-6):
    return np.array([function(x + h) - function(x - h) for h in step * np.eye(len(x))]) / (2 * step)
