"""Agencies' and loggers' files open with no keyword. The samples' values are invented."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.tables.further_forms import FORMS
from xvae_xr import open_table
from xvae_xr.cli import main

SAMPLES = Path(__file__).with_name("samples")
NAN = np.nan
# The variable, its units, the site, and values as they can be read off the file.
# fmt: off
RIGHT = {
    "dwd_produkt_klima_monat.txt": ("mx_fx", "m s-1", "9901", {"2021-02": 18.5, "2021-03": NAN}),
    "dwd_produkt_klima_tag.txt": ("txk", "degC", "9901", {"2023-03-02": 11.5}),
    "dwd_produkt_tu_stunde.txt": ("tt_tu", "degC", "9901", {"2023-03-01 11:00": 6.5}),
    "dwd_regional_averages_tm_year.txt": ("value", None, "Bayern", {"2006": 8.4}),
    "ecad_RR_STAID009901_custom.txt": ("rr", "mm", None, {"2020-02-23": 14.0}),
    "ecad_TX_STAID009901.txt": ("tx", "degC", "9901", {"2020-02-21": 6.7}),
    "ghcnd_USC00999901.dly": ("tmax", "degC", "USC00999901",
                              {"2021-01-02": 5.6, "2021-01-03": NAN, "2021-01-04": NAN}),
    "ghcnd_access.csv": ("tmax", "degC", "USC00999901", {"2021-01-02": 5.6, "2021-01-03": NAN}),
    "ghcnd_by_year.csv": ("prcp", "mm", "ASN00099901", {"2021-01-02": 5.3}),
    "ghcnd_cdo_metric_attributes.csv": ("tmin", None, "USC00999901", {"2021-01-01": -0.8}),
    "ghcnm.dat": ("tavg", "degC", "USW00099901", {"2002-02": 2.12, "2002-03": NAN}),
    "giss_GLB.Ts_dSST.csv": ("value", "degC", None, {"1996-02": -0.2, "2012-08": NAN}),
    "giss_GLB.Ts_dSST.txt": ("value", "degC", None, {"1996-02": -0.2, "2012-08": NAN}),
    "giss_ZonAnn.Ts_dSST.txt": ("90S-64S", "degC", None, {"1995": 0.66, "1996": NAN}),
    "giss_graph.txt": ("no_smoothing", "degC", None, {"1996": -0.16, "2012": NAN}),
    "giss_station.csv": ("value", "degC", None, {"1999-03": 6.46, "1999-04": NAN}),
    "hobo_hoboconnect.csv": ("dew_point", "degC", None, {"2022-06-03 22:15": 8.63}),
    "hobo_hobolink.csv": ("temperature,_roof", "degC", None, {"2022-06-03 22:15": 18.36}),
    "hobo_hobomobile.csv": ("temp", "degC", None, {"2022-06-03 22:00": 19.63}),
    "hobo_hoboware_us.csv": ("temp", "degF", None, {"2022-06-03 23:00": 64.842}),
    "hobo_hoboware_ymd.csv": ("temp", "degC", None, {"2022-06-03 23:00": 18.851}),
    "knmi_script_daily.txt": ("rh", "mm", "240", {"2021-02-21": 3.4, "2021-02-22": 0}),
    "knmi_uurgeg.txt": ("t", "degC", "260", {"2021-02-20 19:00": NAN, "2021-02-20 23:00": -0.1,
                                             "2021-02-21 00:00": 0.5}),
    "ndbc_1987_YY.txt": ("wd", "degT", None, {"1987-03-04 16:00": 99}),
    "ndbc_realtime.txt": ("wvht", "m", None, {"2024-03-05 01:20": 1.4, "2024-03-05 01:10": NAN}),
    "ndbc_stdmet_historical.txt": ("pres", "hPa", None,
                                   {"2019-03-04 18:50": 999, "2019-03-04 23:50": NAN}),
    "usgs_ice_eqp_ssn.rdb": ("64101_00060_00003", "ft3 s-1", "01999100",
                             {"2023-11-22": 66, "2023-11-25": NAN, "2023-12-03": NAN}),
    "usgs_instantaneous_tz.rdb": ("66201_00060", "ft3 s-1", "01999100",
                                  {"2023-11-05 01:00": 122, "2023-11-05 01:00:01": 126}),
    "usgs_multisite.rdb": ("00060_00003", "ft3 s-1", "01999250", {"2023-09-24": 1044}),
}
# fmt: on


def quietly(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return open_table(path)


@pytest.mark.parametrize("path", sorted(SAMPLES.iterdir()), ids=lambda path: path.name)
def test_samples(path):
    (name, units, site, values), table = RIGHT[path.name], quietly(path)
    series = table[name].sel(site=site) if "site" in table.dims else table[name]
    assert series.attrs.get("units") == units
    assert (series.site.item() if "site" in series.coords else None) == site
    np.testing.assert_array_equal(
        series.sel(time=list(map(pd.Timestamp, values))), list(values.values())
    )
    assert not [x for x in table if x.startswith(("q_", "qn")) or x.endswith(("id", "_cd"))]


@pytest.mark.parametrize("name", FORMS)
def test_further_forms(name, tmp_path):
    form = FORMS[name]
    (path := tmp_path / f"table{form.suffix}").write_bytes(form.text.encode(form.encoding))
    table = quietly(path)
    assert "site" not in table.dims
    numbers = [x.reindex(time=form.times) for x in table.values() if x.dtype != object]
    assert any(np.allclose(x, form.values, equal_nan=True) for x in numbers)


def written(tmp_path, *lines):
    (tmp_path / "table.txt").write_text("\n".join(lines) + "\n")
    return quietly(tmp_path / "table.txt")


def ncei(station, dates, **columns):
    cells = {"STATION": station, "DATE": dates, "LATITUDE": 50.5, "LONGITUDE": 3.5} | columns
    return pd.DataFrame(cells).to_csv(index=False, quoting=1).splitlines()


DAYS = ["2021-05-01", "2021-05-02", "2021-05-03", "2021-05-04"]
MONTHS = ["2021-05", "2021-06", "2021-07", "2021-08"]
# The lines of a file, and values as the agency's description explains them.
# fmt: off
CODES = {
    "GSOD's rain": (
        ncei("06999099999", DAYS, PRCP=[0.5, 0, 0, 0], PRCP_ATTRIBUTES=list("AHID")),
        {"prcp": [0.5, NAN, NAN, 0]}),
    "GSOD's pressure": (
        ncei("A0999900123", DAYS, STP=["000.4", "21.0", "999.9", "999.9"],
             STP_ATTRIBUTES=["24", " 8", "24", " 0"]),
        {"stp": [1000.4, 1021, 999.9, NAN]}),
    "GSOD's pressure with no counts": (
        ncei("06999099999", DAYS, STP=["850.0", "999.9", "9999.9", "003.0"]),
        {"stp": [850, NAN, NAN, 1003]}),
    "GHCN's identifier with a hyphen": (
        ncei("BR00Z9-0990", DAYS, MDTX=[301, 290, 999, 310],
             MDTX_ATTRIBUTES=[",,a", ",,a", ",O,a", ",,a"]),
        {"mdtx": [30.1, 29, NAN, 31]}),
    "GHCN's fixed widths": (
        ["US10abcd001202102PRCP   12  N 9000 XN" + "-9999   " * 29],
        {"prcp": [1.2, *[NAN] * 27]}),
    "GHCN's months": (
        ncei("USC00999901", MONTHS, EMXP=[9, 8, 7, 6], EMXP_ATTRIBUTES=",T,W,02,+",
             TMAX=[20, 21, 60, 22], TMAX_ATTRIBUTES=[",,,7", "2,,,7", ",,X,7", ",,,W"]),
        {"emxp": [9, 8, 7, 6], "tmax": [20, 21, NAN, 22]}),
    "GHCN's years": (
        ncei("USC00999901", [2001, 2002], EMXT=[35, 37], EMXT_ATTRIBUTES="W,0704,",
             PRCP=[800, 910], PRCP_ATTRIBUTES=",W"),
        {"emxt": [35, 37], "prcp": [800, 910]}),
    "USGS's dry river": (
        ["agency_cd,site_no,datetime,1_00060,2_00010",
         *(f"USGS,01999100,{day},{flow},{warm}" for day, flow, warm in
           zip(DAYS, ["Dry", "ZFl", "Ice", "2"], ["Dry", "ZFl", "0.5", "3"], strict=True))],
        {"1_00060": [0, 0, NAN, 2], "2_00010": [NAN, NAN, 0.5, 3]}),
    "KNMI": (
        ["# STN,YYYYMMDD,DDVEC,NG,SX,RD", "260,20210501,0,9,997,-1", "260,20210502,360,8,999,5"],
        {"ddvec": [NAN, 360], "ng": [NAN, 8], "sx": [0, NAN], "rd": [0, 0.5]}),
    "DWD": (
        ["STATIONS_ID;MESS_DATUM;V_N;D;eor", "9901;2021050110;-1;990;eor",
         "9901;2021050111;7;90;eor"],
        {"v_n": [NAN, 7], "d": [NAN, 90]}),
    "HOBO": (
        ['Date,"Temp, °C (LGR S/N: 1)"', "2021-05-01,-888.888", "2021-05-02,9.5"],
        {"temp": [NAN, 9.5]}),
    "PSL": (
        ["1999 2000", "1999" + " -1.50" * 12, "2000" + " 0.25" * 11 + " -9.00", "-9",
         "2001" + " 7" * 12, "1998 : A note"],
        {"value": [-1.5] * 12 + [0.25] * 11 + [NAN]}),
}
# fmt: on


@pytest.mark.parametrize("name", CODES)
def test_codes_mean_what_their_agency_says(name, tmp_path):
    lines, right = CODES[name]
    table = written(tmp_path, *lines)
    for variable, values in right.items():
        np.testing.assert_array_equal(table[variable], values)


@pytest.mark.parametrize(
    ("line", "first"),
    [
        ("# Missing value: -1.5", NAN),
        ("_FillValue,-1.50", NAN),
        ("Gaps (-1.5 = no data)", NAN),
        ("Missing in the years 1-1.5", -1.5),
        ("# Offset: -1.5", -1.5),
    ],
)
def test_a_gap_that_the_file_states(line, first, tmp_path):
    table = written(tmp_path, line, "note,index,date", "missing,-1.5,2021-05-01", "a,2,2021-05-02")
    np.testing.assert_array_equal(table["index"], [first, 2])


def test_peaks_of_usgs_are_dated_by_their_water_year(tmp_path):
    table = written(
        tmp_path,
        "agency_cd\tsite_no\tpeak_dt\tpeak_tm\tpeak_va\tpeak_cd\tag_dt\tag_gage_ht",
        "5s\t15s\t10d\t6s\t8s\t33s\t10d\t8s",
        "USGS\t01999100\t1910-00-00\t\t900\t7,Bm\t\t",
        "USGS\t01999100\t1935-11-00\t\t800\tBd\t\t",
        "USGS\t01999100\t1937-09-30\t08:15\t300\t\t1937-02-01\t4.5",
        "USGS\t01999100\t1937-10-01\t\t400\t\t\t",
    )
    assert table.time.dt.year.values.tolist() == [1910, 1936, 1937, 1938]
    assert (table.peak_va.values.tolist(), table.peak_va.units) == ([900, 800, 300, 400], "ft3 s-1")


def test_flags_are_named_and_positions_come_from_above_the_table():
    with pytest.warns(UserWarning, match="'Q_TX' marks 1 values .* They are kept"):
        open_table(SAMPLES / "ecad_TX_STAID009901.txt")
    table = open_table(SAMPLES / "knmi_script_daily.txt")
    assert (table.lat.values.tolist(), table.lon.values.tolist()) == ([52.318, 52.1], [4.79, 5.18])


def test_info_says_how_each_column_was_read(capsys):
    assert main(["info", str(SAMPLES / "ghcnd_access.csv")]) == 0
    said = " ".join(capsys.readouterr().out.split())
    assert "Table: GHCN-Daily" in said
    assert "Rows: 17 used, 1 in or above the header" in said
    assert "STATION: site DATE: time LATITUDE: position" in said
    assert "TMIN: the variable tmin in degC" in said
    assert "1 flagged values count as missing; multiplied by 0.1" in said
