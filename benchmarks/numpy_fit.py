"""The diagonal VT-CBF(1, 1) fitted with NumPy and SciPy alone, vectorised over the days."""

import numpy as np
from scipy import optimize, signal, special


def fit(Y: np.ndarray, analytic: bool) -> float:
    """Maximise the log-likelihood, with a hand-written gradient or SciPy's numerical one."""
    days, n, _ = Y.shape
    S, halves = Y.mean(axis=0), np.arange(n) / 2
    lagged, logdet_Y = np.concatenate([[S], Y[:-1]]) - S, np.linalg.slogdet(Y).logabsdet.sum()

    def recur(series: np.ndarray, weights: np.ndarray) -> np.ndarray:
        result = np.empty_like(series)
        for i, j in zip(*np.tril_indices(n), strict=True):
            result[:, i, j] = result[:, j, i] = signal.lfilter(
                [1], [1, -weights[i, j]], series[:, i, j]
            )
        return result

    def logdet(matrices: np.ndarray) -> float:
        return 2 * np.log(np.linalg.cholesky(matrices).diagonal(axis1=1, axis2=2)).sum()

    def loss(x: np.ndarray) -> float | tuple[float, np.ndarray]:
        rho, share = special.expit(x[:-2]).reshape(2, n)
        a, b = np.sqrt(rho * share), np.sqrt(rho * (1 - share))
        nu1, nu2 = n - 1 + np.exp(x[-2]), n + 1 + np.exp(x[-1])
        c, both = (nu2 - n - 1) / nu1, (nu1 + nu2) / 2
        excess = recur(np.outer(a, a) * lagged, np.outer(b, b))
        V = c * (S + excess)
        try:
            log_V, log_sum = logdet(V), logdet(V + Y)
        except np.linalg.LinAlgError:
            return (1e3, np.zeros(len(x))) if analytic else 1e3
        gammas = [special.multigammaln(half, n) for half in (both, nu1 / 2, nu2 / 2)]
        value = (nu1 - n - 1) / 2 * logdet_Y + nu2 / 2 * log_V - both * log_sum
        value = value / days + gammas[0] - gammas[1] - gammas[2]
        if not analytic:
            return -value
        in_V = (nu2 / 2 * np.linalg.inv(V) - both * np.linalg.inv(V + Y)) / days
        adjoint, in_log_c = recur(c * in_V[::-1], np.outer(b, b))[::-1], (in_V * V).sum()
        in_a = a * (2 * (adjoint * lagged).sum(axis=0) @ a)
        in_b = b * (2 * (adjoint[1:] * excess[:-1]).sum(axis=0) @ b)
        psi = [special.digamma(half - halves).sum() for half in (both, nu1 / 2, nu2 / 2)]
        in_nu1 = (psi[0] - psi[1] + (logdet_Y - log_sum) / days) / 2 - in_log_c / nu1
        in_nu2 = (psi[0] - psi[2] + (log_V - log_sum) / days) / 2 + in_log_c / (nu2 - n - 1)
        slopes = [(in_a + in_b) * (1 - rho) / 2, (in_a * (1 - share) - in_b * share) / 2]
        return -value, -np.concatenate([*slopes, np.exp(x[-2:]) * [in_nu1, in_nu2]])

    start = np.array([*special.logit([0.9] * n + [1 / 3] * n), *np.log([10 + 2 * n] * 2)])
    result = optimize.minimize(
        loss, start, jac=analytic, method="L-BFGS-B", options={"ftol": 1e-10}
    )
    return -days * result.fun
