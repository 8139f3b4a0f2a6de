"""Scores of draws, honest tests, stacking, spillovers, and tables of posteriors."""

from dataclasses import replace

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from statsmodels.tsa.vector_ar.var_model import VARProcess

import bayescbf as cbf
from bayescbf import BEKK, CAW, CBF, HAR
from bayescbf.evaluation import accuracy
from bayescbf.evaluation.distributions import crps, energy
from tools.honesty import losses

S = np.array([[1.0, 0.5], [0.5, 2.0]])


@pytest.fixture(scope="module")
def scored(dated, returns):
    models = {"ewma": cbf.EWMA(0.99), "cbf": CBF(BEKK()), "caw": CAW(BEKK())}
    options = {"returns": returns, "method": "bootstrap", "workers": 1, "random_seed": 0}
    names = ["crps", "portfolio_crps", "energy", "correlation_coverage"]
    return cbf.backtest(dated, models, 400, (1, 3), 100, scores=names, **options)


def test_the_scores_of_few_draws_have_the_normals_closed_forms():
    draws = np.random.default_rng(0).normal(size=(5, 40_000))
    exact = 0.7 * (2 * stats.norm.cdf(0.7) - 1) + 2 * stats.norm.pdf(0.7) - np.pi**-0.5
    assert crps(draws, np.full(40_000, 0.7)).mean() == pytest.approx(exact, rel=0.01)
    found = np.mean([energy(x, np.zeros((2, 2))) for x in draws.reshape(-1, 5, 2, 2)])
    assert found == pytest.approx(stats.chi(4).mean() * (1 - 0.5**0.5), rel=0.02)


@pytest.mark.parametrize("loss", ["crps", "portfolio_crps", "energy", "log_score", "fz_loss_0.05"])
def test_every_comparison_takes_every_loss(scored, loss):
    table, tests = scored.table(loss), scored.diebold_mariano(loss, "cbf")
    gap = table["1-step", loss]["caw"] - table["1-step", loss]["cbf"]
    assert tests["difference"]["caw", 1] == pytest.approx(gap)
    assert (("3-step", loss) in table) == (loss != "log_score")
    assert scored.confidence_set(loss, random_seed=0)["included"]["cbf"]
    assert loss.replace("_", r"\_") in scored.to_latex(loss)
    line = cbf.plots.loss_differences(scored, loss, reference="cbf").axes[0].lines[-2]
    assert line.get_ydata()[-1] == pytest.approx(gap * tests["origins"]["caw", 1])
    plt.close("all")


def test_the_true_law_wins_on_densities_and_draws(scored):
    assert scored.diebold_mariano("log_score")["statistic"]["caw", 1] > 3
    assert scored.diebold_mariano("energy", "cbf")["statistic"]["ewma", 1] > 2
    assert scored.table("log_score")["1-step", "log_score"]["cbf"] == pytest.approx(
        -scored.density["log_score"].sel(model="cbf").mean()
    )
    assert abs(scored.losses["correlation_coverage"].sel(model="cbf").mean() - 0.9) < 0.04
    with pytest.raises(cbf.InputError, match="scores=.'portfolio_coverage'. and a method"):
        scored.table("portfolio_coverage")


@pytest.mark.parametrize(("origins", "horizon"), [(250, 1), (100, 10)])
def test_the_confidence_set_has_its_size_and_power(origins, horizon):
    rng = np.random.default_rng(0)
    runs = [losses(origins, horizon, rng) for _ in range(400)]
    assert (
        0.03 < np.mean([accuracy.confidence_set(x, horizon, rng).min() <= 0.1 for x in runs]) < 0.14
    )
    worse = [
        accuracy.confidence_set(x + np.eye(4)[3] * 3 * horizon, horizon, rng) for x in runs[:50]
    ]
    assert np.mean(np.array(worse)[:, 3] <= 0.1) > 0.5


def test_a_set_of_two_is_the_diebold_mariano_test():
    pair = losses(120, 3, rng := np.random.default_rng(1))[:, :2]
    expected = accuracy.diebold_mariano(*pair.T, 3)[1]
    assert accuracy.confidence_set(pair, 3, rng).min() == pytest.approx(expected, abs=0.015)


def test_rounding_is_a_tie_and_few_origins_warn(scored):
    close = scored.losses.copy(deep=True)
    close["qlike"][2] = close["qlike"][1].to_numpy() + 2e-8
    tied = replace(scored, losses=close)
    assert (tied.diebold_mariano("qlike", "cbf").loc["caw", "pvalue"] == 1).all()
    assert (tied.confidence_set(random_seed=0)["pvalue"][1:] == 1).all()
    few = replace(scored, losses=close.isel(origin=slice(21)))
    with pytest.warns(cbf.ModelWarning, match="7 independent"):
        few.confidence_set(horizon=3)


def test_shares_are_not_ranked_and_a_panel_has_them_at_every_horizon(returns):
    options = {"method": "bootstrap", "scores": "portfolio_coverage", "workers": 1}
    data, models = cbf.panel(returns[:140], "returns"), {"a": cbf.EWMA(), "b": cbf.LedoitWolf()}
    run = cbf.backtest(data, models, 100, [1, 3], 40, random_seed=0, **options)
    assert (abs(run.coverage.mean("origin") - 0.9) < 0.1).all()
    for test, loss in ((run.confidence_set, "bias"), (run.diebold_mariano, "portfolio_coverage")):
        with pytest.raises(cbf.InputError, match="ranks no models"):
            test(loss)


def test_a_loss_of_matrices_may_have_the_name_of_a_panels(simulated):
    models, mine = {"a": cbf.EWMA(), "b": cbf.RandomWalk()}, lambda H, Y: abs((H - Y).mean())
    run = cbf.backtest(simulated[:160], models, 100, 1, 60, losses={"bias": mine}, workers=1)
    means = run.losses["bias"].mean("origin")[:, 0]
    np.testing.assert_allclose(run.table("bias")["1-step", "bias"], means)
    assert run.diebold_mariano("bias")["difference"].item() == pytest.approx(np.diff(means)[0])


def test_a_table_of_spillovers_goes_by_labels(fit):
    shares = fit.spillovers()
    table, turned = (cbf.side_by_side(own).table for own in (shares, shares[::-1]))
    np.testing.assert_allclose(turned.loc[table.index, table.columns], table)
    with pytest.raises(cbf.InputError, match="same names"):
        cbf.side_by_side(shares[:2])


def test_a_targeted_likelihood_ratio_allows_for_the_means():
    small, large = CBF(BEKK(structure="scalar")), CBF(BEKK())
    truth, tests = {"nu1": 25, "nu2": 25, "A": 0.55, "B": 0.8, "S": 0.5 + 0.5 * np.eye(3)}, []
    for seed in range(60):
        Y = small.simulate(truth, 800, burn=100, random_seed=seed)
        tests.append(cbf.likelihood_ratio(small.fit(Y), large.fit(Y)))
    plain = stats.chi2.sf([x.statistic for x in tests], 4)
    assert abs(np.mean([x.pvalue for x in tests]) - 0.5) < min(0.08, abs(plain.mean() - 0.5))


def test_spillovers_are_a_vars_generalised_decomposition():
    """Without B the entries are a VAR(1), and the Wishart's covariance is known."""
    A = np.array([[0.6, 0.3], [-0.1, 0.5]])
    model, params = CAW(BEKK(1, 0, structure="full")), {"nu1": 10, "A": A, "S": S}
    fit = model.fix(model.simulate(params, 50, random_seed=0), params)
    surprises = 2 / 10 * np.kron(S, S) @ (np.eye(4) + np.eye(4)[[0, 2, 1, 3]]) / 2
    moving = VARProcess(np.kron(A, A)[None], None, surprises).ma_rep(5) @ surprises
    theta = (np.square(moving).sum(axis=0) / surprises.diagonal())[::3, ::3]
    np.testing.assert_allclose(fit.spillovers(6), theta / theta.sum(axis=1, keepdims=True))
    response = fit.impulse_response(fit.Y["asset"].values[1], 5)
    np.testing.assert_allclose(response, moving[:, ::3, 3] / surprises[3, 3] ** 0.5)


@pytest.mark.parametrize(
    "model",
    [CBF(BEKK(), law="f-riesz"), CBF(cbf.ScoreDriven()), cbf.VARHAR()],
    ids=lambda x: x.name,
)
def test_other_models_of_the_same_data_show_the_same_spillovers(model, simulated, fit):
    np.testing.assert_allclose(model.fit(simulated).spillovers(5), fit.spillovers(5), atol=0.1)


def test_log_correlation_responses_are_those_of_its_own_paths(simulated):
    fit = cbf.LogCorrelation((1, 5)).fit(simulated)
    logs = np.log(
        fit.forecast(4, draws=40_000, random_seed=0).predictor.paths.diagonal(np.arange(3))
    )
    slopes = (
        np.tensordot(logs[:, 0, 1] - logs[:, 0, 1].mean(), logs, 1)
        / len(logs)
        / logs[:, 0, 1].std()
    )
    typical = np.exp(np.log(simulated.values.diagonal(0, 1, 2)).mean(axis=0))
    np.testing.assert_allclose(fit.impulse_response("Y", 3) / typical, slopes, atol=0.025)


def test_a_posterior_gives_bands_moments_and_tables(posterior, fit):
    shares = posterior.spillovers(10)
    assert shares.dims == ("chain", "draw", "asset", "source")
    low, high = shares.quantile([0.025, 0.975], ("chain", "draw"))
    assert ((low < fit.spillovers(10)) & (fit.spillovers(10) < high)).all()
    moved = posterior.bound.with_target_errors(posterior.draws, np.random.default_rng(0))
    np.testing.assert_allclose(np.std([x.mean for x in moved], 0), fit.std_err["S"], rtol=0.3)
    errors = fit.std_err["A"][0].to_numpy().diagonal()
    np.testing.assert_allclose(np.std([x.A[0] for x in moved], 0), errors, rtol=0.25)
    table = cbf.side_by_side(shares)
    assert table.table.loc["X", ("Y", "upper")] == pytest.approx(
        100 * high.sel(asset="X", source="Y")
    )
    assert table.table.xs("estimate", axis=1, level=1).loc["net"].sum() == pytest.approx(
        0, abs=1e-9
    )
    assert cbf.plots.spillovers(shares).axes[0].texts[0].get_text().count(" to ") == 1
    assert cbf.plots.impulse_response(posterior.impulse_response("X", 3)).axes[0].collections
    plt.close("all")
    xr.testing.assert_allclose(
        posterior.moments.half_life, np.log(0.5) / np.log(posterior.persistence)
    )
    xr.testing.assert_allclose(posterior.moments.radius, posterior.persistence.max("asset"))
    latex = cbf.side_by_side({"posterior": posterior, "fit": fit}).to_latex()
    bounds = np.quantile(posterior.idata.posterior["nu1"], [0.025, 0.975])
    assert "$[{:.3f}, {:.3f}]$".format(*bounds) in latex
    assert r"$\nu_{1}$" in latex
    assert r"$A_{\mathrm{1, X}}$" in latex


@pytest.mark.filterwarnings("ignore:DataTree.ds")
def test_arviz_finds_uniform_loo_pit_values(posterior):
    values = az.loo_pit(posterior.predictive(draws=200, random_seed=0))["Y"]
    assert np.abs(values[:, 0, 0] - posterior.pit()[:, 0].to_numpy()).mean() < 0.04


def test_stacking_prefers_the_true_model_and_sees_no_later_day(dated, tmp_path):
    model = cbf.Average({"true": CBF(BEKK()), "last": cbf.RandomWalk()}, "stacking")
    fit = model.fit(dated[:500])
    path = fit.weights_by_day["true"]
    assert path.iloc[0] == 0.5
    assert 0.8 < path.iloc[-1] == fit.weights["true"] < 1
    assert len(cbf.plots.weights(fit).axes[0].collections) == 2
    plt.close("all")
    run = cbf.backtest(dated, {"": model}, 500, 1, 100, keep_forecasts=True, workers=1)
    fit.update(dated[500:550]).save(tmp_path / "stacked.nc")
    loaded = cbf.load(tmp_path / "stacked.nc")
    np.testing.assert_allclose(run.forecasts[0, 0, 50], loaded.forecast().mean[0], rtol=1e-4)
    pd.testing.assert_frame_equal(
        loaded.weights_by_day,
        fit.weights_by_day,
        check_freq=False,
        check_names=False,
        check_index_type=False,
        check_column_type=False,
    )
    with pytest.warns(cbf.ModelWarning, match="stay equal"):
        assert list(cbf.Average([CBF(HAR()), cbf.EWMA()], "stacking").fit(dated[:60]).weights) == [
            0.5,
            0.5,
        ]


def test_an_average_of_results_is_checked_and_compared(simulated, fit):
    wrong = CAW(BEKK()).fit(simulated)
    both = cbf.Average({"cbf": fit, "caw": wrong}, [0.75, 0.25])
    xr.testing.assert_allclose(both.pit(), 0.75 * fit.pit() + 0.25 * wrong.pit())
    assert cbf.Average([fit, CBF(HAR((1, 3, 8))).fit(simulated)]).check().table["passed"].all()
    assert not cbf.Average([fit, wrong], [1, 99]).check().table["passed"]["upper tail"]
    table = cbf.compare({"both": both, "cbf": fit, "caw": wrong}, 500)
    run = cbf.backtest(simulated, {"": both.model}, 500, 1, 100, workers=1)
    assert table["elpd"]["both"] == pytest.approx(float(run.density["log_score"].sum()), rel=1e-4)
    with pytest.raises(cbf.InputError, match="other days"):
        cbf.Average([fit, cbf.EWMA().fit(simulated[1:])])


def test_the_checks_see_correlations_that_are_too_steady(simulated):
    spreads, Y = np.sqrt(simulated.values.diagonal(0, 1, 2)), simulated.values
    R = Y / spreads[:, None] / spreads[..., None]
    steady = (0.5 * R + 0.5 * R.mean(axis=0)) * spreads[:, None] * spreads[..., None]
    finding = CBF(BEKK()).fit(steady).check().table["finding"]["correlation coverage"]
    assert finding.endswith("too wide.")
