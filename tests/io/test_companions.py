"""Returns, regressors and new days that do not line up with the matrices in the obvious way."""

import numpy as np
import pandas as pd
import pytest

import bayescbf as cbf

MODEL = cbf.LogCorrelation((1, 5))


@pytest.fixture(scope="module")
def exog(dated):
    values = np.random.default_rng(0).normal(size=(len(dated), 2))
    return pd.DataFrame(values, dated.indexes["time"], ["a", "b"])


def test_flags_and_trends_are_regressors(dated, exog, tmp_path):
    given = exog.assign(a=np.arange(len(exog)), b=exog["b"] > 0)
    expected = MODEL.fit(dated, exog=given.astype(float))
    given.to_csv(tmp_path / "exog.csv")
    for own in (given, given.reset_index(drop=True), tmp_path / "exog.csv"):
        assert MODEL.fit(dated, exog=own).params.equals(expected.params)
    with pytest.warns(cbf.DataWarning, match="'regime' holds no numbers"):
        MODEL.fit(dated, exog=exog.assign(regime="calm"))


def test_regressors_go_by_their_names_and_a_scenario_by_its_dates(dated, exog):
    fit = MODEL.fit(dated[:500], exog=exog)
    assert MODEL.fix(dated[:500], fit.params, exog=exog[["b", "a"]]).loglik == pytest.approx(
        fit.loglik
    )
    by_position = fit.forecast(4, exog=exog[500:503].to_numpy()).mean
    np.testing.assert_allclose(fit.forecast(4, exog=exog).mean, by_position)
    with pytest.raises(cbf.InputError, match="0 day.s. after the last one seen"):
        fit.forecast(4, exog=exog[:500])


def test_a_likelihood_ratio_needs_the_same_regressors_and_presample(dated, exog):
    with pytest.raises(cbf.InputError, match="other values of a"):
        cbf.likelihood_ratio(MODEL.fit(dated, exog=exog[["a"]] ** 2), MODEL.fit(dated, exog=exog))
    small = cbf.CAW(cbf.BEKK()).fit(dated, presample=9 * np.eye(3))
    with pytest.raises(cbf.InputError, match="other presamples"):
        cbf.likelihood_ratio(small, cbf.CBF(cbf.BEKK()).fit(dated))


def test_returns_of_the_wrong_day_order_unit_or_kind(dated, returns):
    fit = cbf.EWMA().fit(dated[:500], returns=returns)
    with pytest.raises(cbf.InputError, match="lack 1 of the 1 days"):
        fit.update(dated[500], returns=returns.iloc[499])
    backwards = cbf.EWMA().fit(dated[:500].to_numpy(), returns=returns[:500][::-1])
    assert backwards.forecast(1).value_at_risk(0.05)[0] == fit.forecast(1).value_at_risk(0.05)[0]
    with pytest.warns(cbf.DataWarning, match="times those of Y"):
        cbf.EWMA().fit(dated, returns=returns * [1, 0.01, 1])
    with pytest.raises(cbf.InputError, match="cumulative"):
        cbf.EWMA().fit(dated, returns=returns.cumsum() - returns.cumsum().mean())


def test_a_day_counts_once_whether_undated_or_stamped_at_the_close(dated, tmp_path):
    fit, expected = cbf.EWMA().fit(dated[:500]), dated[:504].to_numpy()
    fit.update(dated[500].to_numpy()).update(dated[:502]).save(tmp_path / "result.nc")
    again = cbf.load(tmp_path / "result.nc")
    np.testing.assert_array_equal(again.update(dated[:504]).Y, expected)
    with pytest.raises(cbf.InputError, match="has not seen these earlier days"):
        again.update(dated[503:505]).update(dated[502:503])
    closes = dated.assign_coords(time=dated.indexes["time"] + pd.Timedelta("16h"))
    np.testing.assert_array_equal(fit.update(closes[499:504]).Y, expected)


def test_one_assets_units_and_a_mistyped_year_can_be_mended(dated):
    fit = cbf.EWMA().fit(dated[:500])
    with pytest.warns(cbf.DataWarning, match="variances of Y .* factor of 10,000"):
        wrong = fit.update(dated[500:503] * np.outer([1, 100, 1], [1, 100, 1]))
    np.testing.assert_array_equal(wrong.update(dated[500:503], refit=True).Y, dated[:503])
    with pytest.warns(cbf.DataWarning, match="gap"):
        wrong = fit.update(dated[500:501].assign_coords(time=[pd.Timestamp("2202-01-01")]))
    with pytest.warns(cbf.DataWarning, match="lie in the future"):
        np.testing.assert_array_equal(wrong.update(dated[:503], refit=True).Y, dated[:503])


@pytest.mark.filterwarnings("ignore:Filled")
def test_a_failed_feed_is_filled_until_it_has_lasted_too_long(run, dated):
    cbf.EWMA().fit(dated[:500]).save("model.nc")
    for t in range(500, 523):
        cbf.write(dated[t : t + 1] * np.nan, "today.csv")
        said = run("update model.nc today.csv --missing fill", status=int(t == 522))
    assert "cannot be filled" in said
    assert cbf.load("model.nc").Y["filled"].sum() == 22


def test_no_command_writes_over_its_data(run, simulated):
    assert "would be overwritten" in run("forecast Y.csv --output ./Y.csv", status=1)
    np.testing.assert_array_equal(cbf.read("Y.csv"), simulated)


@pytest.mark.parametrize("pattern", ["rc_%d%b%Y", "%b_%d_%Y"])
def test_arrays_named_by_their_months_make_one_series(dated, tmp_path, pattern):
    names = dated.indexes["time"][:70].strftime(pattern)
    np.savez(tmp_path / "Y.npz", **dict(zip(names, dated[:70].to_numpy(), strict=True)))
    np.testing.assert_array_equal(cbf.read(tmp_path / "Y.npz"), dated[:70])


@pytest.mark.filterwarnings("ignore:Filled")
@pytest.mark.parametrize("name", ["Y.csv", "Y.parquet"])
@pytest.mark.parametrize("layout", ["long", "stacked"])
def test_codes_keep_their_zeros_and_days_their_marks(dated, tmp_path, layout, name):
    codes = ["0700", "0005", "1299"]
    Y = dated[:30].assign_coords(asset=codes, asset_aux=codes).copy()
    Y[7] = np.nan
    cbf.write(Y := cbf.fill_missing(Y), tmp_path / name, layout=layout)
    assert cbf.read(tmp_path / name).equals(Y)
