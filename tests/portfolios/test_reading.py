"""Simulated files of positions, in the kinds of layout that brokers and fund houses use."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayescbf as cbf

pytestmark = pytest.mark.filterwarnings("ignore:The names were taken")
HELD = {"AAA": 24000, "BBB": -15000}
LAYOUTS = {
    "shares": "Symbol,Quantity\nAAA,200\nBBB,-300",
    "a position beside prices": "Instrument,Position,Avg Price,Last\nAAA,200,1,120\nBBB,-300,2,50",
    "a multiplier": "Symbol,Contracts,Multiplier\nAAA,2,100\nBBB,-30,10",
    "a title and a notice": 'My fund\nAs of,"Jun 3, 2020"\n\nTicker,Market Value,Weight (%)\n'
    'AAA,"24,000.00",60\nBBB,"(15,000.00)",40\n\n"Not advice,\nof any kind."',
    "two accounts": 'One\nSymbol,Value\nAAA,4000\nCash & sweep,50\nTotal,"4,050.00"\n\nTwo\n'
    "Symbol,Value\nAAA,20000\nBBB,15000-\nAccount Total,5000",
    "a total first": "name,value\nTotal,9000\nAAA,24000\nBBB,-15000",
    "sections and lots": "Open Positions,Header,Kind,Symbol,Quantity,Value\n"
    "Open Positions,Data,Summary,AAA,200,24000\nOpen Positions,Data,Lot,AAA,200,24000\n"
    "Open Positions,Data,Summary,BBB,-300,-15000\nOpen Positions,Total,,,,9000\n"
    "Performance,Header,Symbol,Quantity\nPerformance,Data,CCC,5\n"
    "Trades,Header,Symbol,Quantity,Proceeds\nTrades,Data,CCC,5,100",
    "German": "Wertpapier;Symbol;Stück;Kurs;Kurswert\nA;AAA;200;120,00;24.000,00\n"
    "B;BBB;-300;50,00;-15.000,00\nSumme;;;;9.000,00",
    "dates by row": "date,AAA,BBB,cash\n2020-06-30,24000,-15000,5\n2020-06-01,1,2,3",
    "a long table": "date,ticker,value\n2020-06-29,AAA,50\n2020-06-30,AAA,24000\n"
    "2020-06-30,BBB,-15000",
    "whole dollars": 'Symbol,Value\nAAA,"24,000"\nBBB,"-15,000"',
    "sides in words": "Symbol,Side,Quantity\nAAA,,200\nBBB,Sell Short,300",
    "a flag for shorts": "Symbol,Is Short,Term,Quantity\nAAA,N,Short,200\nBBB,Y,Long,300",
    "shorts as a type": "Symbol,Type,Quantity\nAAA,Margin,200\nBBB,Short,300",
    "the quantity's sign": "Symbol,Quantity,Market Value\nAAA,200,24000\nBBB,-300,15000",
    "shorts under a title": "Long Positions\nSymbol,Value\nAAA,24000\nShort Positions\n"
    "Symbol,Value\nBBB,15000\nTotal Short,15000",
    "shorts under a heading": "Symbol,Value\nLONG,\nAAA,24000\nSHORT,\nBBB,15000",
    "a column for each side": "Symbol,Long Qty,Short Qty\nAAA,200,\nBBB,0,300",
    "thousands": "Symbol,Market Value ($000)\nAAA,24\nBBB,-15",
    "other values": "Symbol,Shares,Enterprise Value,Target Weight\nAAA,200,9,1\nBBB,-300,8,2",
    "cash without a date": "Symbol,Wert,Datum\nAAA,24000,30.06.2020\n"
    "BBB,-15000,30.06.2020\nCash,5,",
    "the fund's ticker": "Fund Ticker,Holding Ticker,MarketValue\nQQ,AAA,24000\nQQ,BBB,-15000",
    "equal readings": "Ticker,Market Value,Notional Value\nAAA,24000,24000.00\nBBB,-15000,-15000",
}


def held_in(forecast, source, **options):
    weights = forecast.risk(cbf.Portfolio(source, **options)).contributions["weight"]
    return weights[weights != 0].to_dict()


@pytest.fixture
def written(tmp_path):
    def write(text):
        (tmp_path / "p.csv").write_text(text, encoding="utf-8")
        return tmp_path / "p.csv"

    return write


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_positions(forecast, written, layout):
    assert held_in(forecast, written(LAYOUTS[layout])) == pytest.approx(HELD)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.permutations(range(4)), st.permutations(range(3)), st.sampled_from([",", ";", "\t"]))
def test_order_and_delimiter_change_nothing(forecast, tmp_path_factory, columns, rows, delimiter):
    lots = [("AAA", 20000.5, 3, "x"), ("BBB", -15000, 4, "y"), ("AAA", 3999.5, 5, "x")]
    frame = pd.DataFrame(lots, columns=["Ticker", "Mkt Val", "Cost Basis", "Sector"])
    frame = frame.iloc[rows, columns]
    path = tmp_path_factory.mktemp("positions") / "p.csv"
    frame.to_csv(path, sep=delimiter, index=False, decimal="," if delimiter == ";" else ".")
    assert held_in(forecast, path) == held_in(forecast, frame) == HELD


@pytest.mark.filterwarnings("ignore:.*taken as per cent")
@pytest.mark.parametrize("text", ["Weight\nAAA,60\nBBB,40", "Weight (%)\nAAA,0.6\nBBB,0.4"])
def test_weights_may_be_in_per_cent(forecast, written, text):
    assert held_in(forecast, written(f"Ticker,{text}")) == pytest.approx({"AAA": 0.6, "BBB": 0.4})


def test_the_choice_of_columns_is_said_and_can_be_made(forecast, written):
    path = written("Ticker,Market Value,Shares\nAAA,500,200\nBBB,-700,-300")
    with pytest.warns(cbf.DataWarning, match="each value from 'Market Value'"):
        assert held_in(forecast, path) == {"AAA": 500, "BBB": -700}
    assert held_in(forecast, path, columns={"quantity": "Shares"}) == pytest.approx(HELD)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no data|no positions"),
        ("Symbol,Value", "no position|names none"),
        ("Symbol,Value\nCash,500", "line 2: .*only cash"),
        ("Symbol,Value\nAAA,500\nBBB,500\nTotal,1500", "total in line 4 is 1,500.*1,000"),
        ("Symbol,Value\nAAA,500\nbbb.,500", "line 3: .*nearest is 'BBB'"),
        ("Symbol,Value\nAAA,500\nXYZ,", r"XYZ \(line 3\) is blank"),
        ("Symbol,Value\nAAA,500\n,700", "line 3"),
        ("Symbol,Value\nAAA,500\nT 4.5 2034,700", "line 3: .*sensitivities"),
        ("Symbol,Type,Value\nAAA,Stock,500\nBBB,Option,70", r"BBB \(line 3\) is an option"),
        ("Symbol,Market Value,Notional Value\nAAA,0,500\nBBB,70,70", "differ.*columns="),
        ("Symbol,Amount,Price\nAAA,200,120\nBBB,70,50", "count of shares.*columns="),
        ("Symbol,Value,Currency\nAAA,200,USD\nBBB,70,EUR", "several currencies.*base="),
        ("Symbol,Side,Value\nAAA,Long,20\nBBB,Flat,70", r"BBB \(line 3\) has the Side"),
        ("Symbol;Stück\nAAA;1.000\nBBB;2.500", "marks thousands"),
        ("Symbol,% of NAV\nAAA,0.06\nBBB,-0.04", "per cents or fractions"),
        ("Symbol,Value,Date\nAAA,50,2020-06-30\nBBB,70,2020-06-29", "two dates.*'date': None"),
        ("Symbol,Value\nAAA,$200\nBBB,€70", "several currencies"),
        ("date,AAA,BBB\n2020-06-30,50,50\n2020-07-02,60,60", "dated 2020-07-02, after"),
    ],
)
def test_bad_files_are_explained(forecast, written, text, message):
    with pytest.raises(cbf.InputError, match=f"p.csv.*({message})"):
        forecast.risk(written(text))


def test_a_panel_of_returns_cannot_value_shares(prices, written):
    returns = cbf.panel(100 * np.log(prices).diff()[1:], "returns").assign_attrs(units="percent")
    with pytest.raises(cbf.InputError, match=r"line 2: AAA .*quantity.*column named value"):
        cbf.EWMA().fit(returns).forecast().risk(written(LAYOUTS["shares"]))


def test_a_files_own_rate_converts_with_a_warning(forecast, written):
    path = written("Symbol,Currency,FXRateToBase,Value\nAAA,USD,1,500\nBBB,CHF,1.2,1000")
    with pytest.warns(cbf.DataWarning, match="currency risk of CHF is left out.*CHFUSD"):
        assert held_in(forecast, path) == {"AAA": 500, "BBB": 1200}
    with pytest.raises(cbf.InputError, match=r"line 3: .*CHFUSD"):
        held_in(forecast, written("Symbol,Currency,Value\nAAA,USD,500\nBBB,CHF,9"), base="USD")


def test_quantities_and_prices_show_values_that_were_converted(forecast, written):
    path = written("Symbol,Currency,Quantity,Price,Value\nAAA,USD,5,100,500\nJJJ,JPY,100,900,620")
    with pytest.warns(cbf.DataWarning, match="in USD already"):
        assert held_in(forecast, path, base="USD")["JJJ"] == 620


def test_a_column_of_numbers_may_be_headed_portfolio(forecast, written):
    risk = forecast.risk(written("Ticker,Portfolio,Benchmark\nAAA,0.5,0.4\nBBB,0.5,0.6"))
    assert risk.contributions["weight"][:2].to_numpy().tolist() == [[0.5, 0.4], [0.5, 0.6]]


def test_dates_that_are_not_the_positions_can_be_passed_over(forecast, written):
    path = written("Symbol,Value,Date\nAAA,50,2020-06-30\nBBB,70,2020-06-29")
    assert held_in(forecast, path, columns={"date": None}) == {"AAA": 50, "BBB": 70}


@pytest.mark.parametrize(("word", "doubt"), [("Closed", "marked closed"), ("Bond", "face value")])
def test_doubtful_lines_are_named(forecast, written, word, doubt):
    with pytest.warns(cbf.DataWarning, match=rf"BBB \(line 3\): .*{doubt}"):
        held_in(forecast, written(f"Symbol,Note,Quantity\nAAA,,20\nBBB,{word},30"))


def test_a_price_in_pence_shows_that_the_closes_are(prices, written):
    data = cbf.panel(prices.rename(columns={"EURUSD": "GBPUSD"}))
    path = written("Symbol,Currency,Quantity,Price (p)\nAAA,GBP,1000,120")
    held = held_in(cbf.EWMA().fit(data).forecast(), path, base="USD")
    assert held["AAA"] == pytest.approx(1200 * 1.1)


def test_frames_of_other_shapes(forecast):
    by_account = pd.Series({("x", "AAA"): 4000, ("y", "AAA"): 20000, ("y", "BBB"): -15000})
    records = [{"symbol": name, "value": value} for name, value in HELD.items()]
    for source in (by_account, records, pd.DataFrame([HELD]), sum([cbf.Portfolio(HELD)])):
        assert held_in(forecast, source) == HELD
    with pytest.raises(cbf.InputError, match="trades are money"):
        forecast.risk(cbf.Portfolio({"AAA": 0.6}) + HELD)


def test_a_blank_among_portfolios_in_order_is_no_position(forecast):
    books = pd.DataFrame(np.eye(7)[:, :2])
    expected = forecast.risk(books).volatility
    np.testing.assert_array_equal(forecast.risk(books.where(books > 0)).volatility, expected)


def test_later_changes_to_a_frame_leave_the_portfolio_alone(forecast):
    positions = pd.Series(HELD, dtype=float)
    held = cbf.Portfolio(positions)
    positions *= 2
    assert held_in(forecast, held) == HELD
