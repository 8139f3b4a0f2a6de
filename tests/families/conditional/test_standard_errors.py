"""Covariance estimators and tests, against the paper's formulas differentiated numerically."""

import numpy as np
import pytest
import scipy.linalg

from bayescbf import BEKK, CAW, CBF, ModelWarning
from bayescbf.models.cbf.asymptotics import Asymptotics
from tests import reference
from tests.reference import OMEGA, TRUTH, numerical_gradient

COLUMNS, ROWS = np.triu_indices(2)


class Brute:
    """Two assets and BEKK(1, 1), as functions of θ = (vech Ω or vech S, A, B, ν)."""

    def __init__(self, Y, model):
        self.Y, self.model, self.fit = Y, model, model.fit(Y)
        p, self.full = self.fit.params, model.dynamics.structure == "full"
        flat = [p[k][0].to_numpy().ravel("F") if self.full else np.diag(p[k][0]) for k in "AB"]
        matrix = p["S" if model.targeting else "Omega"].to_numpy()[ROWS, COLUMNS]
        self.theta = np.concatenate([matrix, *flat, [p["nu1"], p["nu2"]]])

    def params(self, theta):
        matrix = np.array([theta[:2], theta[1:3]])
        A, B = (x.reshape(2, 2).T if self.full else np.diag(x) for x in np.split(theta[3:-2], 2))
        if self.model.targeting:
            matrix = matrix - A @ matrix @ A.T - B @ matrix @ B.T
        return {"Omega": matrix, "A": A[None], "B": B[None], "nu1": theta[-2], "nu2": theta[-1]}

    def Sigma(self, theta):
        return reference.conditional_means(self.Y, self.params(theta), self.model.dynamics)

    def daily(self, theta):
        (nu1, nu2), logdet = theta[-2:], lambda x: np.linalg.slogdet(x).logabsdet
        V, gamma = (nu2 - 3) / nu1 * self.Sigma(theta), scipy.special.multigammaln
        constant = gamma((nu1 + nu2) / 2, 2) - gamma(nu1 / 2, 2) - gamma(nu2 / 2, 2)
        return (
            constant
            + ((nu1 - 3) * logdet(self.Y) + nu2 * logdet(V) - (nu1 + nu2) * logdet(V + self.Y)) / 2
        )

    def derivatives(self):
        def gradient(theta):
            return numerical_gradient(self.daily, theta, 2e-4).sum(axis=1)

        return numerical_gradient(self.daily, self.theta).T, -numerical_gradient(
            gradient, self.theta, 2e-4
        )

    def residuals(self, theta, kind):
        root = np.linalg.inv(scipy.linalg.sqrtm(self.Sigma(theta)))
        Delta, (nu1, nu2), identity = root @ self.Y @ root, theta[-2:], np.eye(2)
        if kind == "score":
            Delta = (
                (nu1 + nu2) / nu1 * (identity - np.linalg.inv(identity + Delta * nu1 / (nu2 - 3)))
            )
        return (Delta - identity).reshape(len(Delta), -1)


@pytest.fixture(scope="module")
def Y(simulated):
    return simulated.to_numpy()[:300, :2, :2]


def test_inverse_hessian_sandwich_and_delta_method(Y):
    brute = Brute(Y, CBF(BEKK(), targeting=False))
    scores, hessian = brute.derivatives()
    inverse, fit = np.linalg.inv(hessian), brute.fit
    np.testing.assert_allclose(fit.cov, inverse, rtol=5e-3, atol=1e-5)
    sandwich = brute.model.fit(Y, sandwich=True).cov
    np.testing.assert_allclose(
        sandwich, inverse @ scores.T @ scores @ inverse, rtol=5e-3, atol=1e-4
    )

    def derived(theta):
        persistence = theta[3:5] ** 2 + theta[5:7] ** 2
        return np.array([*persistence, theta[0] / (1 - persistence[0])])

    slopes = numerical_gradient(derived, brute.theta)
    expected = np.sqrt(np.diag(slopes.T @ inverse @ slopes))
    np.testing.assert_allclose(
        [*fit.persistence_std_err, fit.std_err["S"][0, 0]], expected, rtol=2e-3
    )


@pytest.mark.parametrize("structure", ["diagonal", "full"])
def test_two_step_covariance_is_theorem_5_2(Y, structure):
    brute = Brute(Y, CBF(BEKK(structure=structure)))
    (scores, hessian), T = brute.derivatives(), len(Y)
    A, B = (np.kron(x[0], x[0]) for x in (brute.params(brute.theta)[k] for k in "AB"))
    Psi = np.linalg.solve(np.eye(4) - A - B, np.eye(4) - B)
    first = ((Y - brute.Sigma(brute.theta)).reshape(T, 4) @ Psi.T)[:, [0, 1, 3]]
    w, J1, J2 = (
        np.hstack([first, -scores[:, 3:]]),
        np.linalg.inv(hessian[3:, 3:] / T),
        hessian[3:, :3] / T,
    )
    bread = np.block([[np.eye(3), np.zeros((3, len(J1)))], [-J1 @ J2, -J1]])
    expected = bread @ (w.T @ w / T) @ bread.T / T
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    np.testing.assert_allclose(brute.fit.cov / scale, expected / scale, atol=5e-3)
    slopes = numerical_gradient(lambda theta: brute.params(theta)["Omega"].ravel(), brute.theta)
    errors = np.sqrt(np.diag(slopes.T @ expected @ slopes)).reshape(2, 2)
    np.testing.assert_allclose(brute.fit.std_err["Omega"], errors, rtol=5e-3)


@pytest.mark.parametrize("targeting", [True, False])
@pytest.mark.parametrize("kind", ["standard", "score"])
def test_inner_product_statistic(Y, targeting, kind):
    brute, T, lags = Brute(Y, CBF(BEKK(), targeting)), len(Y), (1, 2, 3)
    Z, own = brute.residuals(brute.theta, kind), slice(3 * targeting, None)
    dZ = numerical_gradient(lambda theta: brute.residuals(theta, kind), brute.theta)[own]
    D = np.array([np.einsum("te,kte->k", Z[:-j], dZ[:, j:]) / T for j in lags])
    C = Z.T @ Z / T
    kappa = (np.trace(C @ C) - np.trace(C) ** 2 / T) * T / (T - 1)
    V = kappa * np.eye(3) - D @ np.linalg.solve(brute.fit.hessian / T, D.T)
    mean = np.array([(Z[3:] * Z[3 - j : -j]).sum() / T for j in lags])
    result = brute.fit.inner_product_test([3], kind).loc[3]
    assert result["statistic"] == pytest.approx(T * mean @ np.linalg.solve(V, mean), rel=1e-4)
    assert result["pvalue"] == pytest.approx(scipy.stats.chi2.sf(result["statistic"], 3))


def test_the_test_holds_its_size_with_many_assets():
    model, truth = CAW(BEKK()), {"nu1": 60, "A": 0.5, "B": 0.7, "S": np.eye(20)}
    fits = (
        model.fix(model.simulate(truth, 60, random_seed=seed), truth, presample=np.eye(20))
        for seed in range(150)
    )
    statistics = [fit.inner_product_test(2)["statistic"].item() for fit in fits]
    assert np.mean(statistics) == pytest.approx(2, abs=0.45)


def test_an_omitted_lag_is_detected():
    Y = CBF(BEKK(2, 1)).simulate({**TRUTH, "A": [0.4, 0.5], "B": 0.4}, 1000, random_seed=0)
    assert CBF(BEKK()).fit(Y).inner_product_test(2, "score")["pvalue"].item() < 1e-4


def test_missing_fourth_moments_give_a_warning():
    heavy = {"nu1": 10, "nu2": 8, "A": 0.5, "B": 0.4, "Omega": OMEGA}
    fit = CBF(BEKK()).fit(CBF(BEKK()).simulate(heavy, 500, random_seed=0))
    with pytest.warns(ModelWarning, match=r"not above n \+ 7 = 10"):
        fit.inner_product_test()
    assert len(fit.inner_product_test(residuals="score")) == 5


def test_an_indefinite_variance_falls_back_and_says_so(simulated, monkeypatch):
    fit, exact = CBF(BEKK()).fit(simulated), Asymptotics.curvature.func
    monkeypatch.setattr(Asymptotics, "curvature", property(lambda self: exact(self) / 50))
    with pytest.warns(ModelWarning, match="sample variance"):
        test = fit.inner_product_test(2)
    assert test["variance"].item() == "sample"
    assert test["statistic"].item() > 0


def test_a_singular_hessian_names_the_parameters(simulated, monkeypatch):
    fit, exact = CBF(BEKK()).fit(simulated), Asymptotics.curvature.func

    def singular(self):
        curvature = exact(self)
        curvature[1] = curvature[0]
        curvature[:, 7] = curvature[:, 6]
        return curvature

    monkeypatch.setattr(Asymptotics, "curvature", property(singular))
    assert "singular or indefinite along A[1, X], A[1, Y]" in fit.notes[0]
    assert np.isnan(np.diag(fit.std_err["A"][0])).tolist() == [True, True, False]
