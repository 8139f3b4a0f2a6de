"""Models of one's own under any distribution."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy
from pytensor.compile.ops import wrap_py

import bayescbf as cbf
from bayescbf.backend.compilation.functions import evaluated
from bayescbf.inference.objective import Objective
from bayescbf.io.inputs import take
from models.joint import JointHEAVY
from models.regimes import TwoRegimeCBF


class Scalar(cbf.Custom):
    def parameters(self, Y):
        w = pm.Dirichlet("w", np.ones(3))
        return {"w": w, "nu": Y.shape[1] + 1 + pm.LogNormal("excess", 3, 1), "S": Y.mean(axis=0)}

    def start(self, p):
        return p["S"]

    def step(self, p, state, day):
        return p["w"][0] * p["S"] + p["w"][1] * day.Y + p["w"][2] * state

    def law(self, p, state):
        return cbf.MatrixF.dist(p["nu"], p["nu"], mean=state)


class Mixed(Scalar):
    def law(self, p, state):
        parts = [cbf.MatrixF.dist(p["nu"], nu2, mean=state) for nu2 in (40.0, 12.0)]
        return pm.Mixture.dist([0.8, 0.2], parts)


def wishart_logp(Y, nu, V):
    n = Y.shape[-1]
    kernel = (nu - n - 1) * pt.linalg.slogdet(Y)[1] - pt.trace(pt.linalg.solve(V, Y))
    gammas = pt.gammaln((nu - pt.arange(n)) / 2).sum() + n * (n - 1) / 4 * np.log(np.pi)
    return (kernel - nu * (n * np.log(2) + pt.linalg.slogdet(V)[1])) / 2 - gammas


def wishart_draws(nu, V, rng=None, size=None):
    return scipy.stats.wishart.rvs(float(nu), V, size or 1, rng)


class OwnWishart(Scalar):
    def law(self, p, state):
        functions = {"logp": wishart_logp, "random": wishart_draws}
        return pm.CustomDist.dist(
            p["nu"], state / p["nu"], **functions, signature="(),(n,n)->(n,n)"
        )


def with_weight(make):
    """A scalar model whose weight on the last day is declared by `make`."""

    class Weighted(Scalar):
        def parameters(self, Y):
            a = make()
            return {
                "w": pt.stack([0.1, a, 0.9 - a]),
                "nu": 20 + pm.Gamma("x", 2, 1),
                "S": Y.mean(0),
            }

    return Weighted()


def bounded(low):
    transform = pm.distributions.transforms.Interval(low, 0.9)
    return lambda: pm.Normal("a", 0.3, 1, default_transform=transform, initval=0.6)


def pulled(to):
    def logp(value):
        return -1e6 * (value - to) ** 2

    return lambda: pm.CustomDist("a", logp=logp, initval=0.3)


def test_a_second_model_never_runs_the_first_ones_code(simulated):
    estimates = [
        with_weight(make).fit(simulated[:200]).params["a"].item()
        for make in (bounded(0.0), bounded(0.5), pulled(0.2), pulled(0.4))
    ]
    assert estimates[0] < 0.45
    np.testing.assert_allclose(estimates[1:], [0.5, 0.2, 0.4], atol=0.01)


def test_wrapped_functions_are_told_apart():
    def times(factor):
        return wrap_py([pt.dscalar], [pt.dscalar])(lambda x: np.asarray(factor * x))

    x = pt.dscalar()
    assert [evaluated([times(k)(x)], {x: 1.0})[0] for k in (2, 3)] == [2, 3]


def test_the_same_custom_prior_is_compiled_once(dated):
    days, model = cbf.EWMA().fit(dated).history.days, with_weight(pulled(0.2))
    assert model.bind(days).declaration.key == model.bind(days[:300]).declaration.key


@pytest.mark.parametrize("prior", ["zero sum", "LKJ"])
def test_usual_priors_set_off_no_warning(prior, simulated):
    def make():
        if prior == "LKJ":
            sizes = pm.Gamma.dist(9, 9, shape=2)
            extra = pm.LKJCholeskyCov("L", 2, 2, sizes, compute_corr=False)[1]
        else:
            extra = pm.ZeroSumNormal("z", shape=3)[0]
        return 0.9 * pt.sigmoid(pm.Normal("a") + 0.01 * extra)

    assert with_weight(make).fit(simulated[:200]).converged


def test_a_restated_wishart_has_the_built_in_likelihood_and_mean(dated):
    params = {"w": [0.1, 0.2, 0.7], "nu": 14.0}
    fit = OwnWishart().fix(dated, params)
    caw = cbf.CAW(cbf.BEKK(structure="scalar")).fix(
        dated, {"nu1": 14, "A": 0.2**0.5, "B": 0.7**0.5}
    )
    assert fit.loglik == pytest.approx(caw.loglik, abs=1e-8)
    np.testing.assert_allclose(fit.forecast(3).mean, caw.forecast(3).mean, rtol=1e-10)


def test_a_mean_with_no_formula_is_simulated(dated):
    class Doubled(Scalar):
        def law(self, p, state):
            def draws(nu, V, rng=None, size=None):
                return 2 * wishart_draws(nu, V, rng, size)

            def logp(Y, nu, V):
                return wishart_logp(Y, nu, 2 * V)

            return pm.CustomDist.dist(
                p["nu"], state / p["nu"], logp=logp, random=draws, signature="(),(n,n)->(n,n)"
            )

    fit = Doubled().fix(dated[:12], {"w": [1.0, 0.0, 0.0], "nu": 30.0})
    np.testing.assert_allclose(fit.forecast().mean[0], 2 * dated[:12].mean("time"), rtol=0.04)


def test_a_mixtures_draws_follow_its_density(dated):
    fit = Mixed().fix(dated, {"w": [0.1, 0.2, 0.7], "nu": 14.0})
    forecast = fit.forecast(random_seed=0)
    ratios = forecast.draws[:, 0, 0, 0] / forecast.mean[0, 0, 0]

    def cdf(x):
        each = [scipy.stats.f.cdf(x * (k - 2) / (k - 4), 14, k - 2) for k in (40, 12)]
        return np.dot([0.8, 0.2], each)

    assert scipy.stats.kstest(ratios, cdf).pvalue > 0.01


REGIMES = {
    "w": [0.2, 0.1, 0.7],
    "stay": [0.97, 0.9],
    "c": 2.0,
    "nu1": [40.0, 15],
    "nu2": [40.0, 15],
}
JOINT = {"w": [0.1, 0.25, 0.65], "v": [0.15, 0.35, 0.5], "nu1": 20.0, "nu2": 25.0, "nu": 7.0}


def log_matrix_f(Y, nu1, nu2, mean):
    n, logdet = len(Y), lambda X: np.linalg.slogdet(X).logabsdet
    V, gamma = mean * (nu2 - n - 1) / nu1, lambda a: scipy.special.multigammaln(a / 2, n)
    kernel = (nu1 - n - 1) * logdet(Y) + nu2 * logdet(V) - (nu1 + nu2) * logdet(V + Y)
    return gamma(nu1 + nu2) - gamma(nu1) - gamma(nu2) + kernel / 2


def test_the_regimes_probability_is_hamiltons(dated):
    fit, Y = TwoRegimeCBF().fix(dated[:200], REGIMES), dated[:200].to_numpy()
    chain, S = np.array([[0.97, 0.03], [0.1, 0.9]]), Y.mean(axis=0) / (1 + 0.03 / 0.13)
    belief, Sigma, filtered, loglik = np.array([0.1, 0.03]) / 0.13, S, [], 0.0
    for day in Y:
        joint = belief * np.exp([log_matrix_f(day, k, k, c * Sigma) for k, c in ((40, 1), (15, 2))])
        loglik += np.log(joint.sum())
        filtered.append(joint[1] / joint.sum())
        belief, Sigma = (
            joint / joint.sum() @ chain,
            0.2 * S + 0.1 * day / (1 + filtered[-1]) + 0.7 * Sigma,
        )
    states = fit.states()
    np.testing.assert_allclose(states["filtered"][1:], filtered[:-1], atol=1e-8)
    np.testing.assert_allclose(states["Sigma"], states["calm_mean"] * (1 + states["predicted"]))
    assert fit.loglik == pytest.approx(loglik, abs=1e-8)
    titles = [axes.get_title() for axes in cbf.plots.states(fit).axes]
    assert titles[:3] == ["filtered", "predicted", "Sigma[X]"]


def test_a_joint_model_counts_its_returns_and_gives_their_risk(dated, returns):
    fit = JointHEAVY().fix(dated, JOINT, returns=returns)
    H = fit.states()["of_returns"].to_numpy()
    pairs = zip(returns.to_numpy(), H, strict=True)
    of_returns = sum(scipy.stats.multivariate_t.logpdf(r, shape=S * 5 / 7, df=7) for r, S in pairs)
    alone = cbf.CBF(cbf.BEKK(structure="scalar")).fix(
        dated, {"nu1": 20, "nu2": 25, "A": 0.5, "B": 0.65**0.5}, returns=returns
    )
    assert fit.loglik == pytest.approx(alone.loglik + of_returns, abs=1e-7)
    forecast = fit.forecast(3, random_seed=0)
    scale = (5 / 7 * forecast.return_covariance().iloc[0, 0]) ** 0.5
    bound = forecast.value_at_risk(0.01, [1, 0, 0])[0].item()
    assert bound == pytest.approx(scale * scipy.stats.t.isf(0.01, 7), rel=0.06)
    risk = forecast.risk([0.5, 0.2, 0.3], 0.05, 3)
    gains = forecast.scenarios(3) @ np.array([0.5, 0.2, 0.3])
    assert risk.value_at_risk == pytest.approx(-gains.quantile(0.05))
    with pytest.raises(cbf.InputError, match="models of different data"):
        cbf.compare({"joint": fit, "alone": alone})


def test_what_parameters_observes_counts_in_the_likelihood(dated):
    class Observing(Scalar):
        def parameters(self, Y):
            p = super().parameters(Y)
            pm.Normal("survey", p["w"][1], 0.1, observed=[0.25, 0.3])
            pm.Potential("penalty", -p["w"][0])
            return p

    params = {"w": [0.1, 0.2, 0.7], "excess": 10.0}
    plain, observing = (model.fix(dated, params) for model in (Scalar(), Observing()))
    added = scipy.stats.norm.logpdf([0.25, 0.3], 0.2, 0.1).sum() - 0.1
    assert observing.loglik == pytest.approx(plain.loglik + added)
    with pytest.raises(cbf.InputError, match="models of different data"):
        cbf.compare({"plain": plain, "observing": observing})


def own(state, **functions):
    return pm.CustomDist.dist(9.0, state, **functions, signature="(),(n,n)->(n,n)")


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (lambda S: own(S, random=wishart_draws), "law gives Y no density"),
        (lambda S: own(S, logp=wishart_logp), "law cannot be drawn from"),
        (lambda S: pm.Normal.dist(S[0], 1), r"law gives Y the shape \(3,\)"),
        (lambda S: pm.Normal.dist(S, 1), "draws of Y from Bad.law are not symmetric"),
        (lambda S: {"Y": pm.Normal.dist(S), "r": pm.Normal.dist(S[0])}, '"Y" and "returns"'),
        (lambda S: {"Y": pm.Normal.dist(S), "returns": pm.Normal.dist(S[0])}, "returns="),
    ],
)
def test_unusable_distributions_are_named(law, message, dated):
    class Bad(Scalar):
        def law(self, p, state):
            return law(state)

    with pytest.raises(cbf.InputError, match=message):
        Bad().fit(dated)


@pytest.mark.slow
@pytest.mark.parametrize("model", [Mixed(), OwnWishart(), JointHEAVY()], ids=lambda x: x.name)
def test_any_distribution_goes_through_everything(model, dated, returns):
    cbf.testing.check_model(model)
    fit = model.fit(dated[:200], returns=returns)
    assert len(fit.check(replications=100, random_seed=0).table) > 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*shifted")
@pytest.mark.parametrize(("model", "truth"), [(TwoRegimeCBF(), REGIMES), (JointHEAVY(), JOINT)])
def test_the_examples_recover_their_parameters(model, truth, dated, returns):
    source = model.fix(dated, truth, returns=returns).history.filter
    path = source.simulate(source.start, 3000, 1, np.random.default_rng(0))
    fit = model.fit(path.Y[0], returns=None if path.returns is None else path.returns[0])
    for name in truth:
        errors = (fit.params[name] - truth[name]) / fit.std_err[name]
        assert np.abs(errors).max() < 3.5, name


class WithMean(Scalar):
    def parameters(self, Y, returns):
        mu = pm.Normal("mu", 0, 100, shape=Y.shape[1])
        pm.Normal("r", mu, np.sqrt(Y.diagonal(0, 1, 2)), observed=returns)
        return super().parameters(Y)


@pytest.mark.filterwarnings("ignore::bayescbf.ModelWarning")
def test_what_parameters_observes_is_each_windows_own(dated, returns):
    keys = set()
    for first in (0, 100):
        Y, R = dated[first : first + 150], returns[first : first + 150]
        fit = WithMean().fit(Y, returns=R)
        precisions = 1 / Y.to_numpy().diagonal(0, 1, 2)
        expected = (precisions * R.to_numpy()).sum(axis=0) / (precisions.sum(axis=0) + 1e-4)
        np.testing.assert_allclose(fit.params["mu"], expected, atol=1e-4)
        np.testing.assert_array_equal(fit.bound.other_data[0], R)
        keys.add(fit.bound.specification("default").graph_key)
    assert len(keys) == 1


def test_graphs_that_are_constants_are_told_apart():
    assert [evaluated([pt.constant(x)])[0] for x in (1.5, 2.5)] == [1.5, 2.5]


def truncated(x):
    pm.TruncatedNormal("o", pm.Normal("m"), x.std(), lower=0, observed=x)


def sharing(x):
    spread = pt.as_tensor(x.std())
    pm.Normal("o", pm.Normal("m", 0, spread), spread, observed=x)


def broadcasting(x):
    pm.Normal("o", pm.Normal("m", shape=2), 1, observed=x[:, None], shape=(len(x), 2))


def tiny(x):
    roots = pm.HalfNormal("m", 1e-4, shape=2) ** 0.5
    pm.Deterministic("top", pt.linalg.eigh(pt.outer(roots, roots))[0][-1])


@pytest.mark.parametrize("declare", [truncated, sharing, broadcasting, tiny])
def test_unusual_declarations_have_pymcs_density(declare, simulated):
    class Declaring(Scalar):
        def parameters(self, Y):
            declare(Y[:, 0, 0])
            return super().parameters(Y)

    specification = Declaring().bind(take(simulated[:40], True)).specification(None)
    objective = Objective(specification, jacobian=True)
    value, gradient = objective(objective.start)
    built = specification.build().model
    assert value == pytest.approx(built.compile_logp(mode="FAST_COMPILE")(built.initial_point()))
    assert np.isfinite(gradient).all()
