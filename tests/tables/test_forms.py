"""Tables as people save them give the clean file's Dataset, or an error that names the cause."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

from tests.helpers import no_warning
from xvae_xr import open_table
from xvae_xr.domain.time.stamps import dated_steps
from xvae_xr.io.export.spreadsheet import write_csv
from xvae_xr.tables.cells import files
from xvae_xr.tables.options import Options
from xvae_xr.tables.positions import read_positions

TIME = pd.date_range("2020-01-10 06:30", periods=40, freq="6h").as_unit("ns")
VALUES = np.round(20 + 5 * np.sin(np.arange(40)), 3)
VALUES[7] = np.nan
LOGGER = xr.Dataset({"temp": ("time", VALUES, {"units": "degC"})}, {"time": TIME})
SITES, PLACES = (
    ["Île Verte", "North, outer", "NA"],
    {"lat": [-18.5, -18.25, -19], "lon": [147, 147.5, 146.25]},
)
GRID = VALUES[:, None] + np.arange(3)
STATIONS = xr.Dataset(
    {"temperature": (("time", "site"), GRID.round(3), {"units": "degC"})},
    {"time": TIME, "site": SITES},
)
PLACED = STATIONS.assign_coords(
    {
        k: ("site", np.array(x, float), {"units": f"degrees_{side}"})
        for (k, x), side in zip(PLACES.items(), ("north", "east"), strict=True)
    }
)


def assert_same(found, wanted):
    xr.testing.assert_identical(found.drop_attrs(deep=False), wanted)


def logger(header="time,temp (°C)", row="{t:%Y-%m-%d %H:%M},{v}", gap="", mark="."):
    cells = [gap if np.isnan(v) else f"{v:.3f}".replace(".", mark) for v in VALUES]
    serial = (TIME - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")
    rows = [
        row.format(t=t, v=v, k=k + 1, s=s, f=s % 1, d=int(s), u=int(t.timestamp()))
        for k, (t, v, s) in enumerate(zip(TIME, cells, serial, strict=True))
    ]
    return "\n".join([*[header] * bool(header), *rows]) + "\n"


@pytest.fixture
def read(tmp_path):
    def read(text, written="utf-8", **options):
        (tmp_path / "table.csv").write_bytes(text.encode(written))
        return open_table(tmp_path / "table.csv", **options)

    return read


FORMS = {
    "clean": logger(),
    "windows lines": logger().replace("\n", "\r\n"),
    "old mac lines": logger().replace("\n", "\r"),
    "semicolons": logger("sep=;\nDatum;Temp [°C]", "{t:%d.%m.%Y %H:%M};{v}", mark=","),
    "tabs and commas": logger("TIME\tTEMP, °C", "{t:%Y-%m-%dT%H:%M:%SZ}\t{v}", "NA", ","),
    "quoted commas": logger('"Time","Temp, °C"', '"{t}","{v}"', "#N/A", ","),
    "padded": logger(" time , temp °C ,,", " {t} , {v} ,,", "NaN"),
    "titles": logger("Reef 4, outer\nDate,2020-01-10\nTime,06:30\nDepth,5\n,\n\ntime,Temp (deg C)"),
    "remarks": logger("# logger 7, at 5 m\ntime,temp (C)") + "\n# end\nSource: our own,\n,\n",
    "empty rows": logger().replace("\n", "\n\n,\n"),
    "units row": logger("time,temp\nUTC,degree_C", "{t:%Y-%m-%dT%H:%M:%S}Z,{v}", "NaN"),
    "hobo": logger(
        '"Plot Title: 20441"\n"#","Date Time, GMT+10:00","Temp, °C (LGR S/N: 20441, SEN S/N: 7)"',
        "{k},{t:%m/%d/%Y %I:%M:%S %p},{v}",
    ),
    "buoy": logger("#YY  MM DD hh mm TEMP\n#yr  mo dy hr mn degC", "{t:%Y %m %d %H %M}  {v}", "MM"),
    "date and time": logger("Temp (°C),Date,Time", "{v},{t:%d/%m/%Y},{t:%H:%M:%S}"),
    "parts": logger("Year,Month,Day,Hour,Minute,Temp (°C)", "{t:%Y,%b,%d,%H,%M},{v}"),
    "day of year": logger("year,doy,time,temp (°C)", "{t:%Y,%j,%H%M},{v}"),
    "named months": logger(row='"{t:%a, %d %B %Y %H:%M}",{v}'),
    "offsets": logger(row="{t}+10:00,{v}"),
    "serials": logger(row="{s:.5f},{v}"),
    "serials apart": logger("date,time,temp (°C)", "{d},{f:.8f},{v}"),
    "digits": logger(row="{t:%Y%m%d%H%M},{v}"),
    "unix": logger("timestamp,temp (°C)", "{u},{v}"),
    "pandas index": logger(",time,temp (°C)", "{k},{t},{v}"),
    "unnamed time": logger(",temp (°C)"),
    "units in cells": logger("time,temp", "{t},{v} °C").replace(", °C", ","),
    "newest first": "time,temp (°C)\n" + "\n".join(logger().splitlines()[:0:-1]),
    "header again": logger().replace("2020-01-15 00:30", "time,temp (°C)\n2020-01-15 00:30"),
}  # fmt: skip


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_a_logger_table(form, read, monkeypatch):
    monkeypatch.setattr(files, "_CHARACTERS_AT_ONCE", 50)
    monkeypatch.setattr(files, "_FEWEST_LINES", 25)
    with no_warning():
        assert_same(read(FORMS[form]), LOGGER)


@pytest.mark.parametrize("name", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "cp1252"])
def test_encodings(name, read):
    assert_same(read(logger(), name), LOGGER)


@pytest.mark.parametrize("name", ["cp850", "mac_roman"])
def test_a_degree_sign_of_another_code_page_asks_for_it(name, read):
    with pytest.raises(ValueError, match="encoding="):
        read(logger(), name)
    assert_same(read(logger(), name, encoding=name), LOGGER)


@pytest.mark.parametrize(
    ("site", "code_page"),
    [
        ("Gdańsk", "cp1250"),
        ("Łeba", "cp1250"),
        ("Šťáhlavy", "cp1250"),
        ("Coruña", "cp1252"),
        ("Сочи", "cp1251"),
        ("Aydın", "cp1254"),
        ("Rīga", "cp1257"),
        ("白浜", "cp932"),
    ],
)
def test_a_name_is_never_misspelt_by_a_guessed_code_page(site, code_page, read, tmp_path):
    long = f"date,site,temp\n2020-01-13,Hel,1\n2020-01-13,{site},2\n"
    wide = f"date,Hel,{site}\n2020-01-13,1,2\n"
    for text in (long, wide):
        with pytest.raises(ValueError, match="encoding="):
            read(text, code_page)
        assert read(text, code_page, encoding=code_page).site.values.tolist() == ["Hel", site]
        for unicode in ("utf-8", "utf-8-sig", "utf-16"):
            assert read(text, unicode).site.values.tolist() == ["Hel", site]
    (places := tmp_path / "places.csv").write_text(f"site,lat,lon\n{site},54,18\n", code_page)
    with pytest.raises(ValueError, match="encoding="):
        read_positions(places, Options())
    assert read_positions(places, Options(encoding=code_page)).index.tolist() == [site]


def test_one_sign_of_utf8_among_words_is_no_code_page(tmp_path):
    text = "name,lat,lon\nAlder Bay,−42.5,148.25\nBirch Point,−41.75,148.5\nCedar,−43.125,147.75\n"
    (places := tmp_path / "places.csv").write_text(text, "utf-8")
    assert read_positions(places, Options()).lat.tolist() == [-42.5, -41.75, -43.125]


def test_a_name_keeps_its_site_in_capitals_or_with_a_full_stop(read):
    table = read("site,date,temp\nHel,2020-01-13,1\nHEL,2020-01-14,2\nHel.,2020-01-15,3\n")
    assert (table.site.item(), table.temp.values.tolist()) == ("Hel", [1, 2, 3])


def test_a_code_page_is_not_asked_for_where_it_changes_nothing(read):
    table = read("Río Miño\nAño;Ort;Abfluss (m³/s)\n2020;Köln;1,5\n2021;Köln;2,5\n", "cp1252")
    assert (table.site.item(), table.abfluss.units) == ("Köln", "m³/s")


def test_null_bytes_may_pad_a_file_but_not_stand_in_a_number(read):
    assert_same(read(logger() + "\0" * 500), LOGGER)
    with pytest.raises(ValueError, match="not text"):
        read(logger().replace("20.000", "2\0.000"))


@pytest.mark.parametrize("form", ["%d.%m.%Y", "%m/%d/%Y %H:%M", "%y-%m-%d", "%y%m%d", "%d %b %Y"])
@pytest.mark.filterwarnings("ignore:.* years of two digits")
def test_an_axis_and_a_column_read_written_dates_alike(form, read):
    days = pd.date_range("1998-12-20", periods=40)
    labels = list(days.strftime(form))
    table = read("date,temp\n" + "".join(f"{label},1.5\n" for label in labels))
    axis, _ = dated_steps(xr.DataArray(np.ones(40), {"time": labels}), None)
    assert table.indexes["time"].tolist() == axis.indexes["time"].tolist() == days.tolist()


@pytest.mark.parametrize("gap", ["-999", "-9999.0", "99.9", "9.97e36"])
def test_sentinels_are_named(gap, read):
    with pytest.warns(UserWarning, match="counts as missing"):
        assert_same(read(logger(gap=gap)), LOGGER)


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me: logger 7"])
    page = book.create_sheet("data")
    for row in [[None, "Reef 4"], [], [None, "Date", "Time", "Temp (°C)"]]:
        page.append(row)
    for time, value in zip(TIME, VALUES, strict=True):
        page.append(
            [None, time.date(), datetime.time(time.hour, 30), None if np.isnan(value) else value]
        )
    book.save(tmp_path / "a.xlsx")
    assert_same(open_table(tmp_path / "a.xlsx"), LOGGER)
    book.copy_worksheet(page)["D9"] = "#DIV/0!"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match="sheet="):
        open_table(tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match="row 9 holds '#DIV/0!'"):
        open_table(tmp_path / "a.xlsx", sheet=2)


def test_long_and_wide_station_tables_agree(read):
    wide = STATIONS.temperature.to_pandas()
    long = PLACED.to_dataframe().reset_index().rename(columns={"temperature": "Temperature (°C)"})
    assert_same(read(wide.to_csv(), units="°C"), STATIONS)
    assert_same(read(wide.T.to_csv(), units="C"), STATIONS)
    assert_same(read(wide.add_suffix(" (°C)").to_csv(sep=";", decimal=",")), STATIONS)
    assert_same(read(long.to_csv(index=False)), PLACED)
    long.loc[3:, ["lat", "lon"]] = np.nan
    assert_same(read(long.drop(index=[21, 22]).to_csv()), PLACED)
    header, body = wide.to_csv().split("\n", 1)
    rows = "lat,18.5S,18.25 S,-19\nlon,147,147.5,146.25\nunits,°C,°C,°C\n"
    assert_same(read(f"{header}\n{rows}{body}"), PLACED)
    positions = dict(zip(SITES, zip(*PLACES.values(), strict=True), strict=True))
    assert_same(read(wide.to_csv(), units="C", positions=positions), PLACED)


def test_indices(read):
    scenarios = read("Year,SSP1-2.6,SSP2-4.5\n2015,1.099,1.103\n2016,1.125,1.127\n")
    assert scenarios["SSP2-4.5"].sel(time="2016").item() == 1.127
    assert read("year;warming\n1850;-0,052\n1851;1,043\n").warming.values.tolist() == [
        -0.052,
        1.043,
    ]
    table = pd.DataFrame(
        np.arange(24).reshape(2, 12) / 4,
        pd.Index([1950, 1951], name="Year"),
        pd.date_range("2020", periods=12, freq="MS").strftime("%b"),
    )
    assert read(table.to_csv(), variable="oni").oni.sel(time="1951-02").item() == 13 / 4


def test_the_hour_that_clocks_repeat_is_kept_twice(read):
    found = read("time,t_max\n2020-10-25T02:30+02:00,1\n2020-10-25T02:30+01:00,2\n")
    assert found.t_max.values.tolist() == [1, 2]


MONTHLY = "date,sst\n01/02/2020,1\n01/03/2020,2\n"
FAULTS = {
    MONTHLY: "01/02/2020, which may .* dayfirst=True",
    logger(gap="ERR"): "row 9 holds 'ERR' .* missing='ERR'",
    logger("Title\n\ntime,temp").replace("20.000", "2O.000"): "row 4 holds '2O.000'",
    logger().replace("2020-01-12 00:30", "2020-01-32 00:30"): "row 9 holds '2020-01-32'",
    logger(gap="3").replace("2020-01-12 00:30", ""): "row 9 has no time",
    logger().replace("2020-01-10 06:30", "yesterday"): "row 2 holds 'yesterday'",
    logger(mark=","): "row 2 holds '000' in a column with no heading",
    logger() + "2020-01-10 06:30,3\n": "rows 2 and 42 repeat",
    "date,sst\n13/02/2020,1\n14/02/2020,1\n02/15/2020,2\n": "row 4 holds '02/15/2020'",
    "date\tflow\n2020-01-01\t1,234\n": "decimal=','",
    "date,sst,sst\n2020-01-01,1,2\n": "both headed 'sst'",
    "depth,sst\n1,20\n2,19\n": "no dates .* time=",
    "date,sst\n": "no rows",
    "": "empty",
}


@pytest.mark.parametrize("text", FAULTS, ids=list(FAULTS.values()))
def test_faults_name_their_cause(text, read):
    with pytest.raises(ValueError, match=FAULTS[text]):
        read(text)


def test_keywords_settle_what_is_open(read):
    assert read(MONTHLY, dayfirst=True).time.dt.month.values.tolist() == [2, 3]
    assert read(MONTHLY, dayfirst=False).time.dt.day.values.tolist() == [2, 3]
    assert_same(read(logger(gap="ERR"), missing="ERR"), LOGGER)
    assert [read("date\tflow\n2020-01-01\t1,234\n", decimal=x).flow.item() for x in ",."] == [
        1.234,
        1234,
    ]
    assert list(read("date,a,b\n2020-01-01,1,2\n", wide=False)) == ["a", "b"]


def test_a_file_past_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(files, "MOST_BYTES", 100)
    with pytest.raises(ValueError, match="size limit"):
        read(logger())


def test_written_text_cannot_become_a_formula(tmp_path):
    names = ["=1+1", "+cmd", "-x", "@SUM(A1)", "plain"]
    write_csv(pd.DataFrame({"time": TIME[0], "site": names, "=sst": -1.5}), tmp_path / "out.csv")
    written = pd.read_csv(tmp_path / "out.csv")
    assert written.site.tolist() == [f"'{name}" for name in names[:4]] + ["plain"]
    assert written["'=sst"].tolist() == [-1.5] * 5
    assert open_table(tmp_path / "out.csv").site.values.tolist() == names


@pytest.mark.parametrize(
    ("heading", "name", "title"),
    [
        ("<b>In/out</b> (°C)", "b>in_out<_b>", "<b>In/out</b>"),
        ("°C", "temperature", None),
        ("Light (LGR S/N: 1041, SEN S/N: 1041)", "light", None),
    ],
)
def test_any_heading_gives_a_name_that_netcdf_takes(heading, name, title, read, tmp_path):
    read(logger(f'time,"{heading}"')).to_netcdf(tmp_path / "table.nc")
    assert xr.load_dataset(tmp_path / "table.nc")[name].attrs.get("long_name") == title
