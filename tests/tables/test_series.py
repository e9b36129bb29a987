"""Tables whose rows or columns hold several series, each on its own dates, and tables of places."""

import io

import numpy as np
import pandas as pd
import pytest

from tests.helpers import no_warning
from xvae_xr import open_table
from xvae_xr.domain.space.tabled import as_coordinates
from xvae_xr.io.archive import open_archive
from xvae_xr.tables.options import Options
from xvae_xr.tables.positions import read_positions

YEARS = pd.date_range("1971", periods=30, freq="YS")
PEAKS = np.random.default_rng(0).gumbel(100, 20, (30, 3)).round(1)


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "table.csv").write_text(text, "utf-8")
        return open_table(tmp_path / "table.csv", **options)

    return read


def peaks(leads):
    """Each gauge's peaks, on any day of years that start `leads` months before January."""
    days = np.random.default_rng(1).integers(365, size=PEAKS.shape).astype("m8[D]")
    dates = (YEARS.values.astype("M8[M]")[:, None] - leads).astype("M8[D]") + days
    cells = {"site": ["A", "B", "C"] * 30, "date": dates.ravel(), "flow": PEAKS.ravel()}
    return pd.DataFrame(cells)


@pytest.mark.parametrize("leads", [0, 3, 6, [0, 3, 6]])
def test_annual_peaks_are_dated_by_their_year_in_any_layout(leads, read, tmp_path):
    long = peaks(leads)
    gauges = dict(list(long.groupby("site")))
    for name, rows in gauges.items():
        rows.to_csv(tmp_path / f"gauge {name}.csv", index=False)
    beside = [x.set_index("date").flow.rename(name).reset_index() for name, x in gauges.items()]
    tables = [
        read(long.to_csv(index=False)),
        read(long.pivot(index="date", columns="site", values="flow").to_csv(), variable="flow"),
        read(pd.concat(beside, axis=1).to_csv(index=False), variable="flow"),
        open_archive([str(tmp_path / "gauge*.csv")]),
    ]
    for table in tables:
        assert table.indexes["time"].equals(YEARS)
        np.testing.assert_array_equal(table.flow, PEAKS)
    assert tables[0].flow_date.values.ravel().tolist() == long.date.astype(str).tolist()


def test_a_second_peak_in_one_year_is_refused(read):
    text = peaks(0).to_csv(index=False) + "B,1980-06-14,50\nB,1980-06-15,60\n"
    with pytest.raises(ValueError, match="'B' has a second on 1980-06-1"):
        read(text)


@pytest.mark.parametrize("step", ["YS-JUL", "YE", "6MS", "310D"])
def test_regular_steps_keep_their_dates(step, read):
    dates = pd.date_range("1971", periods=30, freq=step)
    table = read(pd.DataFrame({"date": dates, "flow": PEAKS[:, 0]}).to_csv(index=False))
    assert table.indexes["time"].equals(dates)


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("Date,North,Date,South", "{t},{v}"),
        ("time_north,North,,time_south,South,", "{t},{v},"),
        ("#,Date 1,Time 1,North,#,Date 2,Time 2,South", "{k},{t:%d.%m.%Y},{t:%H:%M},{v}"),
        ("North,Date,South,Date", "{v},{t}"),
    ],
)
@pytest.mark.parametrize("lengths", [(30, 12), (12, 30)])
def test_loggers_side_by_side_keep_their_own_times(header, form, lengths, read):
    loggers = [
        pd.Series(PEAKS[:length, k], pd.date_range(start, periods=length, freq="6h"))
        for k, (start, length) in enumerate(zip(["2020-01-13", "2020-01-15"], lengths, strict=True))
    ]
    halves = [
        [form.format(t=t, v=v, k=k) for k, (t, v) in enumerate(logger.items())]
        + ["," * form.count(",")] * (30 - len(logger))
        for logger in loggers
    ]
    with no_warning():
        table = read("\n".join([header, *map(",".join, zip(*halves, strict=True))]))
    for name, logger in zip(["North", "South"], loggers, strict=True):
        assert table.value.sel(site=name).to_series().dropna().to_dict() == logger.to_dict()


def test_loggers_may_share_the_date_and_not_the_clock(read):
    table = read("Date,Time,North,Time,South\n2020-01-13,06:00,1.5,07:30,2.5\n")
    assert table.time.dt.strftime("%H:%M").values.tolist() == ["06:00", "07:30"]
    np.testing.assert_array_equal(table.value, [[1.5, np.nan], [np.nan, 2.5]])


def test_a_second_column_of_dates_that_may_be_no_loggers(read):
    body = "".join(f"2020-01-{13 + k},{k},2020-02-{13 + k},{k}.5\n" for k in range(9))
    with pytest.raises(ValueError, match="'rain' may be dated by 'end date'"):
        read("start date,temp,end date,rain\n" + body)
    for table in (
        read("start date,temp,end date,rain\n" + body, time="start date"),
        read("date,gust,date of gust,rain\n" + body),
    ):
        assert table.rain.sel(time="2020-01").size == 9


@pytest.mark.parametrize("names", ["AB", ["east", "west", "deep"], "12", "123"])
def test_rows_that_take_turns_are_not_one_series(names, read):
    times = pd.date_range("2020", periods=60, freq="h")
    rows = [f"{t},{names[k % len(names)]},{k}.5\n" for k, t in enumerate(times) if k != 31]
    text = "time,group,temp\n" + "".join(rows)
    with pytest.raises(ValueError, match="site='group'"):
        read(text)
    assert read(text, site="group").site.values.tolist() == list(names)


@pytest.mark.parametrize("names", [["A", "B"], ["101", "102"]])
def test_cages_are_sites_in_any_order(names, read):
    cages = np.random.default_rng(0).choice(names, 40)
    cells = {"time": pd.date_range("2020", periods=40, freq="h"), "cage": cages, "temp": 9.5}
    counts = read(pd.DataFrame(cells).to_csv(index=False)).temp.count("time").to_series()
    assert counts.to_dict() == {name: (cages == name).sum() for name in names}


def test_weekdays_and_directions_of_the_wind_are_no_sites(read):
    days = pd.date_range("2020", periods=60)
    winds = np.random.default_rng(0).choice(["N", "NE", "E", "SE", "S", "SW", "W", "NW"], 60)
    cells = {"date": days, "dzien": days.strftime("d%w"), "from": winds, "temp": 20.5}
    with no_warning():
        assert dict(read(pd.DataFrame(cells).to_csv(index=False)).sizes) == {"time": 60}


@pytest.mark.filterwarnings("ignore:the row .* as a summary")
@pytest.mark.parametrize(
    ("units", "below", "lat"),
    [
        (",degrees_north,degrees_east\n", "", 1),
        ("units,°S,°E\n", "Total,,\n", -1),
        ("", "TOTAL:,84,297\nAverage (n=2),42,148.5\n", 1),
        (",-,-\n", "", 1),
        (",(deg),(deg)\n", "Maximum,43,149\n", 1),
        ("", "Total of both farms,,\nSource: our survey,,\n", 1),
    ],
)
def test_units_totals_and_notes_are_no_places(units, below, lat, tmp_path):
    farms = "Total Bay,41,148\nMax,42.5,148.5\nB,43,149\nMean Point,42,147\n"
    text = f"site,lat,lon\n{units}{farms}{below}"
    (tmp_path / "sites.csv").write_text(text, "utf-8")
    for places in (
        read_positions(tmp_path / "sites.csv", Options()),
        as_coordinates(pd.read_csv(io.StringIO(text))).to_dataframe(),
    ):
        assert places.index.tolist() == ["Total Bay", "Max", "B", "Mean Point"]
        assert places.lat.tolist() == [lat * x for x in (41, 42.5, 43, 42)]
        assert places.lon.tolist() == [148, 148.5, 149, 147]
