import numpy as np
import pytest

import bayescbf as cbf
from bayescbf import BEKK, CAW, CBF, HAR
from tests.reference import OMEGA

A, B = np.array([[0.45, 0.15], [-0.1, 0.4]]), np.array([[0.7, -0.1], [0.1, 0.65]])
CASES = [
    (CBF(BEKK(structure="full"), False), {"nu1": 15, "nu2": 30, "A": A, "B": B}),
    (
        CBF(BEKK(2, 2), False),
        {"nu1": 15, "nu2": 30, "A": [[0.4, 0.5], [0.3, 0.1]], "B": [0.6, 0.3]},
    ),
    (CAW(HAR((1, 4)), False), {"nu1": 9, "A": [[0.5, 0.4], [0.6, 0.7]]}),
]


@pytest.mark.parametrize(("model", "params"), CASES)
def test_moments_match_a_long_simulation(model, params):
    params = {**params, "Omega": OMEGA[:2, :2]}
    moments, Y = model.moments(params), model.simulate(params, 600_000, random_seed=0).to_numpy()
    np.testing.assert_allclose(Y.mean(axis=0), moments.mean, rtol=0.01)
    covariance = np.cov(Y.reshape(-1, 4).T)
    np.testing.assert_allclose(
        covariance, moments.covariance().to_numpy().reshape(4, 4), rtol=0.04, atol=0.005
    )
    centred = Y - Y.mean(axis=0)
    sample = [(centred[lag:] * centred[:-lag]).mean(axis=0) / Y.var(axis=0) for lag in (1, 2, 7)]
    np.testing.assert_allclose(sample, moments.autocorrelation(7).sel(lag=[1, 2, 7]), atol=0.012)


def test_second_moments_equal_the_papers_formula():
    n, nu1, nu2, identity = 2, 15, 30, np.eye(4)
    moments = CASES[0][0].moments({**CASES[0][1], "Omega": OMEGA[:2, :2]})
    below = nu1 * (nu2 - n) * (nu2 - n - 3)
    s1, s2 = (nu2 - n - 1) * np.array([nu1 * (nu2 - n - 2) + 2, nu1 + nu2 - n - 1]) / below
    K = identity[[0, 2, 1, 3]]
    Pi = (s1 - 1) * np.eye(16) + s2 * np.kron(identity, identity + K) @ np.kron(
        np.kron(np.eye(2), K), np.eye(2)
    )
    total, first = np.kron(A, A) + np.kron(B, B), np.kron(A, A)
    Phis = [np.linalg.matrix_power(total, i) @ first for i in range(300)]
    operator = sum(np.kron(Phi, Phi) for Phi in Phis) @ Pi
    mean = np.linalg.solve(identity - total, OMEGA[:2, :2].ravel())
    second = (Pi + np.eye(16)) @ np.linalg.solve(np.eye(16) - operator, np.kron(mean, mean))
    np.testing.assert_allclose(
        moments.covariance().to_numpy().ravel(), second - np.kron(mean, mean), rtol=1e-8
    )
    assert moments.radius == pytest.approx(max(abs(np.linalg.eigvals(total))))
    assert moments.second_moment_radius == pytest.approx(max(abs(np.linalg.eigvals(operator))))


def test_diagonal_and_full_forms_agree():
    params = {"nu1": 15, "nu2": 30, "A": [0.5, 0.3, 0.4], "B": [0.8, 0.7, 0.85], "Omega": OMEGA}
    short, long = (CBF(BEKK(structure=form)).moments(params) for form in ("diagonal", "full"))
    assert short.second_moment_radius == pytest.approx(long.second_moment_radius)
    np.testing.assert_allclose(short.autocorrelation(5), long.autocorrelation(5))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"nu2": 5.5}, r"not above n \+ 3"),
        ({"A": 0.97, "B": 0.2}, "second-moment radius"),
        ({"B": 0.9}, ""),
    ],
)
def test_missing_moments_are_explained(changes, message):
    moments = CBF(BEKK()).moments(
        {"nu1": 9, "nu2": 12, "A": 0.5, "B": 0.5, "Omega": OMEGA} | changes
    )
    assert moments.second_moment_radius >= 1
    with pytest.raises(cbf.InputError, match=message or "stationarity radius is 1.06"):
        moments.autocorrelation()
