"""Rows, names and times that could be misread without a word."""

import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from tests.helpers import box_km2, no_warning
from xvae_xr import open_table
from xvae_xr.io.archive import open_archive

DAYS = pd.date_range("2020-01-13", periods=20)
VALUES = 20.5 + np.arange(20)


@pytest.fixture
def read(tmp_path):
    def read(header, rows, **options):
        (tmp_path / "table.csv").write_text("\n".join([header, *rows]) + "\n", "utf-8")
        return open_table(tmp_path / "table.csv", **options)

    return read


def rows(form, times=DAYS):
    return [form.format(t=t, v=20.5 + k, k=k) for k, t in enumerate(times)]


def test_every_row_is_used_or_counted(read):
    body = rows("Reef,{t:%F},{v}") + rows("#1,{t:%F},{v}")
    body[5:5] = ["", "# cleaned", "site,date,temp", "#Reef,2020-03-01,9", "moved by 3 m", body[0]]
    with pytest.warns(UserWarning) as caught:
        table = read("Title\nsite,date,temp", [*body, "Total,,1200"])
    assert table.site.values.tolist() == ["Reef", "#1"]
    np.testing.assert_array_equal(table.temp, np.outer(VALUES, [1, 1]))
    assert set(table.table_rows.split(", ")) == {
        "40 used", "2 in or above the header", "1 empty", "2 comments", "1 repeats of the header",
        "1 notes", "1 summaries", "1 repeats of other rows",
    }  # fmt: skip
    assert "row 11 starts with '#'" in " ".join(str(x.message) for x in caught)


def test_a_spreadsheets_gap_at_the_start_of_a_row_is_no_comment(read):
    table = read("temp,date,rain", rows("#N/A,{t:%F},{v}"))
    np.testing.assert_array_equal(table.rain, VALUES)


@pytest.mark.parametrize("marked", [(3, 15), (3, 4), (7,)])
@pytest.mark.parametrize("separator", "\t,")
def test_ditto_marks_swallow_no_rows(marked, separator, read):
    body = [f"{x},{chr(34) if k in marked else 'calm'}" for k, x in enumerate(rows("{t:%F},{v}"))]
    with no_warning() if separator == "\t" else pytest.warns(UserWarning, match="quote"):
        table = read(
            f"date{separator}temp{separator}notes", [x.replace(",", separator) for x in body]
        )
    np.testing.assert_array_equal(table.temp, VALUES)


def test_an_empty_cell_between_spaces_shifts_nothing(read):
    body = rows("{t:%F} {v:6.1f} {k:6.1f}")
    body[4] = body[4].replace("24.5", "    ")
    table = read("date         temp   rain", body)
    np.testing.assert_array_equal(table.isel(time=4).to_dataarray(), [np.nan, 4])


@pytest.mark.parametrize(
    "names",
    [
        ["Windermere", "Templestowe", "Salinas"],
        ["Wind River", "Snake River"],
        ["Reef", "Lighthouse", "Date Creek"],
        ["Da Lat", "Ha Long", "Hue"],
        ["Reef (A)", "Reef (B)"],
        ["#1", "#2"],
        ["Site (A)", "Site (B)", "Site (C)"],
        ["Hobart (TAS)", "Boise ID", "Perth (WA)"],
    ],
)
def test_a_place_is_a_place_whatever_it_contains(names, read):
    with no_warning():
        table = read(",".join(["date", *names]), rows("{t:%F}" + ",{v}" * len(names)))
    assert table.site.values.tolist() == names


@pytest.mark.parametrize(
    "names",
    [["TX", "TN", "RR"], ["wind_ms", "other"], ["AirTemp", "Hs"], ["reef_temp", "reef_level"]],
)
def test_codes_are_quantities(names, read):
    with no_warning():
        table = read(",".join(["date", *names]), rows("{t:%F}" + ",{v}" * len(names)))
    assert list(table) == [name.lower() for name in names]


def test_unknown_codes_with_unlike_values_ask(read):
    body = rows("{t:%F},{v},10{k:02}0")
    with pytest.raises(ValueError, match="wide=False"):
        read("date,ABC,XYZ", body)
    assert list(read("date,ABC,XYZ", body, wide=False)) == ["abc", "xyz"]
    assert read("date,ABC,XYZ", body, variable="flow").site.values.tolist() == ["ABC", "XYZ"]


@pytest.mark.parametrize(
    ("heading", "name", "units"),
    [
        ("Wind m/s", "wind", "m/s"),
        ("Flow, m3/s", "flow", "m3/s"),
        ("Rain [kg m-2 s-1]", "rain", "kg m-2 s-1"),
        ("rain_mm", "rain_mm", "mm"),
        ("Temp\n(°F)", "temp", "degF"),
        ("Wind (10 m)", "wind", None),
        ("soil_10_cm", "soil_10_cm", None),
        ("Boston, MA", "boston,_ma", None),
    ],
)
def test_units_stay_whole(heading, name, units, read):
    assert read(f'date,"{heading}"', rows("{t:%F},{v}"))[name].attrs.get("units") == units


def test_flags_and_identifiers_leave_one_field(read):
    table = read("date,logger_id,temp,temp_qc,depth", rows("{t:%F},1041,{v},1,5"))
    assert list(table) == ["temp"]
    assert (table.site.item(), table.depth.item(), table.temp_qc.values[0]) == ("1041", 5, 1)


@pytest.mark.parametrize("later", ["0min", "7min"])
def test_depths_and_unnamed_sites_are_series_of_their_own(later, read):
    body = [
        row
        for k, key in enumerate(["North,5", "North,20", "South,5"])
        for row in rows("{t}," + key + ",{v}", DAYS + k * pd.Timedelta(later))
    ]
    table = read("time,where,depth (m),temp", body)
    assert table.site.values.tolist() == ["North, 5 m", "North, 20 m", "South, 5 m"]
    assert table.temp.count("time").values.tolist() == [20] * 3


def test_a_grid_with_land_left_out_is_a_grid(read):
    cells = [(lat, lon) for lat in (0.5, 1.5, 2.5) for lon in (150.5, 151.5, 152.5)][1:]
    body = [row for lat, lon in cells for row in rows(f"{{t:%F}},0,{lat},{lon},{lat + lon}")]
    table = read("time,zlev,latitude,longitude,sst", body)
    assert table.sst.dims == ("time", "lat", "lon")
    assert table.sst.sel(lat=2.5, lon=151.5)[0] == 154
    across = [f"{lat},{lon}" + f",{lat + lon}" * 20 for lat, lon in cells]
    turned = read(",".join(["lat", "lon", *DAYS.strftime("%F")]), across)
    np.testing.assert_array_equal(turned.value, table.sst)
    wanted = box_km2(0, 3, 3) - box_km2(0, 1, 1)
    np.testing.assert_allclose(table.xvae.exceedance_area(0), wanted)


def test_land_in_a_grid_takes_no_other_cells_depth_or_flag(read, tmp_path):
    cells = [(lat, lon) for lat in (0.5, 1.5, 2.5) for lon in (150.5, 151.5, 152.5)][1:]
    body = [row for lat, lon in cells for row in rows(f"{{t:%F}},{lat},{lon},{lat},good,{{v}}")]
    table = read("time,lat,lon,depth,qc,sst", body)
    assert list(table.sizes) == ["time", "lat", "lon"]
    np.testing.assert_array_equal(table.depth[0], [np.nan, 0.5, 0.5])
    table.to_netcdf(tmp_path / "grid.nc")
    assert xr.load_dataset(tmp_path / "grid.nc").qc[0, 0].values.tolist() == ["", "good", "good"]


@pytest.mark.parametrize(
    "months",
    [
        "janv. févr. mars avr. mai juin juil. août sept. oct. nov. déc.",
        "Ene Feb Mar Abr May Jun Jul Ago Sep Oct Nov Dic",
        "styczeń luty marzec kwiecień maj czerwiec lipiec sierpień wrzesień październik listopad "
        "grudzień",
    ],
)
def test_months_in_other_languages(months, read):
    names, wanted = months.split(), pd.date_range("2001", periods=24, freq="MS")
    across = [f"{2001 + k}," + ",".join(map(str, 12 * k + np.arange(12))) for k in range(2)]
    down = [f"1 {names[t.month - 1]} {t.year},{k}" for k, t in enumerate(wanted)]
    parts = [f"{t.year},{names[t.month - 1]},{k}" for k, t in enumerate(wanted)]
    for header, body in (
        ("Rok," + ",".join(names), across),
        ("d,x", down),
        ("year,month,x", parts),
    ):
        series = read(header, body, variable="x").x.to_series()
        assert series.to_dict() == dict(zip(wanted, range(24), strict=True))


def test_days_across(read):
    header = "year,month," + ",".join(map(str, range(1, 32)))
    body = ["2021,2," + "1.5," * 28 + ",,", "2021,3" + ",2.5" * 31]
    assert read(header, body).value.values.tolist() == [1.5] * 28 + [2.5] * 31


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%Y%m%d", "%d/%m/%Y", "%Y,%m,%d"])
@pytest.mark.parametrize("calendar", ["360_day", "all_leap"])
def test_model_calendars(form, calendar, read):
    days = xr.date_range("2041", periods=430, calendar=calendar, use_cftime=True)
    header = "year,month,day,temp" if "," in form else "date,temp"
    table = read(header, [f"{t.strftime(form)},1.5" for t in days])
    assert table.indexes["time"].equals(days)


@pytest.mark.parametrize("step", ["1h", "10min"])
def test_the_repeated_hour_of_a_local_clock(step, read):
    times = pd.date_range("2021-10-30 20:00", "2021-10-31 06:00", freq=step, tz="Europe/Vienna")
    with pytest.warns(UserWarning, match="clocks go back"):
        table = read("time,temp", rows("{t:%F %R},{v}", times))
    assert sorted(table.temp.values) == [20.5 + k for k in range(len(times))]


def test_a_changed_offset_is_put_on_one_clock(read, tmp_path):
    times = pd.date_range("2020-01-13", periods=30, freq="h", tz="Etc/GMT-10")
    with pytest.warns(UserWarning, match=r"row 22 has the offset '\+00:00'"):
        table = read("time,temp", rows("{t},{v}", [*times[:20], *times[20:].tz_convert("UTC")]))
    assert table.indexes["time"].equals(times.tz_localize(None))
    for name, hours, own in (("a", 10, times[:20]), ("b", 0, times[15:].tz_convert("UTC"))):
        body = "".join(f"{t:%F %T},{times.get_loc(t)}\n" for t in own)
        (tmp_path / f"{name}.txt").write_text(f'"Date Time, GMT+{hours:02}:00",temp\n{body}')
    with pytest.warns(UserWarning, match="put on the clock of UTC.10"):
        assert open_archive([str(tmp_path / "*.txt")]).temp.values.tolist() == list(range(30))


def test_workbooks_with_merged_cells_old_serials_and_formulas(tmp_path):
    path, index = tmp_path / "a.xlsx", pd.MultiIndex.from_product([["A", "B"], DAYS])
    pd.DataFrame({"temp": 20.5}, index.set_names(["site", "date"])).to_excel(path)
    assert open_table(path).temp.count("time").values.tolist() == [20, 20]
    book = openpyxl.Workbook()
    book.epoch = CALENDAR_MAC_1904
    for row in [["date", "temp"], [42369, 20.5], [42370, 21.5], [42371, "=B3+1"]]:
        book.active.append(row)
    book.save(path)
    with pytest.raises(ValueError, match="row 4 holds a formula"):
        open_table(path)
    with pytest.warns(UserWarning, match="formulas, from B4"):
        assert open_table(path, missing="#FORMULA").time[0] == np.datetime64("2020-01-01")


def test_a_formula_that_gave_an_empty_text_is_a_gap(tmp_path):
    book = openpyxl.Workbook()
    for row in [["date", "temp"], [DAYS[0], 20.5], [DAYS[1], '=""'], [DAYS[2], 21.5]]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "a.xlsx") as unsolved,
        zipfile.ZipFile(tmp_path / "b.xlsx", "w") as solved,
    ):
        for name in unsolved.namelist():
            solved.writestr(name, unsolved.read(name).replace(b'r="B3"', b'r="B3" t="str"'))
    with no_warning():
        np.testing.assert_array_equal(open_table(tmp_path / "b.xlsx").temp, [20.5, np.nan, 21.5])


@pytest.mark.parametrize(
    ("header", "form", "names"),
    [
        ("time (days since 2020-01-13),temp", "{k},{v}", ["temp"]),
        ("YYMMDD,temp", "{t:%y%m%d},{v}", ["temp"]),
        ("date,temp", '"{k}",{t:%F},{v}', ["temp"]),
        ("Year,Month,Day,mm", "{t:%Y,%m,%d},{k}", ["mm"]),
        ("Fecha,Temp (C),HR (%),DD", "{t:%F},{v},{k},{k}0", ["temp", "hr", "dd"]),
        ("Date,Hour,Max,Min", "{t:%F},0,{v},{k}", ["max", "min"]),
        ("date,year,time,AM/PM,temp", "{t:%F,%Y},12:00,AM,{v}", ["temp"]),
        ("date,air quality", "{t:%F},{k}", ["air_quality"]),
        ("date,x,y,temp", "{t:%F,%w,%w},{v}", ["x", "y", "temp"]),
        ("date,temp,depth", "{t:%F},{v},2.{k}", ["temp", "depth"]),
    ],
)
@pytest.mark.filterwarnings("ignore:.* years of two digits")
def test_only_what_tells_the_time_is_taken_for_it(header, form, names, read):
    table = read(header, rows(form))
    assert (list(table), table.indexes["time"].tolist()) == (names, DAYS.tolist())


def test_years_of_two_digits_are_not_taken_for_days(read):
    with pytest.warns(UserWarning, match="2015 to 2019"):
        read("date,peak", [f"01.01.{year},9" for year in range(15, 20)])


def test_a_column_names_quantities_only_beside_values_that_name_none(read):
    body = rows("{t:%F},TAS,{v}") + rows("{t:%F},rain,{v}")
    assert read("date,state,tmax", body).site.values.tolist() == ["TAS", "rain"]
    assert list(read("date,sensor,value", body)) == ["tas", "rain"]


def test_a_header_under_a_new_title_may_start_another_site(read):
    first, second = rows("{t:%F},{v}")[:9], rows("{t:%F},{v}")[9:]
    with pytest.raises(ValueError, match="row 13 repeats the header under a new title, in row 12"):
        read("North\ndate,temp", [*first, "South", "date,temp", *second])
    with no_warning():
        table = read("North\ndate,temp", [*first, "North", "date,temp", *second])
    np.testing.assert_array_equal(table.temp, VALUES)


def test_a_short_row_between_unaligned_spaces_is_refused_unless_it_is_the_last(read):
    body = rows("{t:%F} {k}{k} {v}")
    with pytest.raises(ValueError, match=r"row 3 has 2 of 3 cells .* Write NA"):
        read("date rain temp", [body[0], "2020-01-14 7", *body[2:]])
    with pytest.warns(UserWarning, match="taken as empty"):
        table = read("date rain temp", [*body[:-1], "2020-02-01 7"])
    np.testing.assert_array_equal(table.isel(time=-1).to_dataarray(), [7, np.nan])


def test_a_sentence_that_starts_with_a_year_is_a_note(read):
    body = [f"{2001 + k} {k / 2}" for k in range(9)]
    table = read("year index", [*body, "2003 : Written by nobody, in no journal"])
    assert table.index.values.tolist() == [k / 2 for k in range(9)]


def test_rows_that_name_quantities_need_one_column_of_values(read):
    body = rows("{t:%F},rain,{k},{v}") + rows("{t:%F},temp,{k},{v}")
    with pytest.raises(ValueError, match="under 'low' or 'high'"):
        read("date,variable,low,high", body)
    with pytest.warns(UserWarning, match="taken from 'value'"):
        np.testing.assert_array_equal(read("date,variable,value_sd,value", body).temp, VALUES)


def test_an_empty_site_column_names_no_site(read):
    body = rows("{t:%F},,-17,146,{v}") + rows("{t:%F},,-18,147,{k}")
    table = read("date,site,lat,lon,temp", body)
    without = read("date,lat,lon,temp", [x.replace(",,", ",") for x in body])
    assert table.site.values.tolist() == ["-17, 146", "-18, 147"]
    xr.testing.assert_equal(table.drop_vars("site_"), without)


def test_a_site_that_stations_share_leaves_them_their_names(read):
    body = rows("{t:%F},North,Reef,{v}") + rows("{t:%F},South,Reef,{k}")
    table = read("date,station,site,temp", body)
    assert table.site.values.tolist() == ["North", "South"]
    assert table.site_.values.tolist() == ["Reef", "Reef"]


def test_a_site_is_one_place(read):
    body = rows("{t:%F},Reef,-17,179.99,{v}")
    with no_warning():
        table = read("date,site,lat,lon,temp", [*body, "2020-03-01,Reef,-17,-179.99,20"])
    assert table.lon.item() == 179.99
    with pytest.raises(ValueError, match="'lat' changes by 34 at one site, in row 22"):
        read("date,site,lat,lon,temp", [*body, "2020-03-01,Reef,17,179.99,20"])
    assert read("date,site,Lat (°S),Lon (°W),temp", rows("{t:%F},A,17,149,{v}")).lon == -149


def test_years_of_two_digits_that_may_lie_in_the_future_are_refused(read):
    with pytest.raises(ValueError, match="2061 to 2068 or a century earlier"):
        read("date,temp", [f"15.01.{year},9" for year in range(61, 69)])


def test_a_second_header_in_other_units_and_a_water_year_are_refused(read):
    with pytest.raises(ValueError, match="row 3 is a header with other headings or units"):
        read("date,Temp (C)", ["2020-01-13,20", "date,Temp (F)", "2020-01-14,68"])
    with pytest.raises(ValueError, match="start with 'Oct'"):
        read("Year,Oct,Nov,Dec,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep", ["2001" + ",1" * 12])


def test_too_many_columns_are_refused(read):
    with pytest.raises(ValueError, match="60,001 columns, past the size limit"):
        read("date" + ",S" * 60_000, ["2020-01-13" + ",1" * 60_000])
