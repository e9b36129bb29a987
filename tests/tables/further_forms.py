"""Twelve small tables in the forms of further agencies and loggers, with invented values and prose.

Each `source` is the public repository and path of a real file in that form. Where a publisher
leaves out the row of a gap, `times` still has its stamp and `values` has NaN.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd


class Form(NamedTuple):
    text: str
    encoding: str
    suffix: str
    heading: str | None
    times: pd.DatetimeIndex
    values: np.ndarray
    units: str | None
    source: str


def series(start, count, step, mean, swing, digits, gaps=(7,)):
    """Stamps, values, and rows of (number, stamp, value or None)."""
    times = pd.date_range(start, periods=count, freq=step)
    values = np.round(mean + swing * np.sin(0.7 * np.arange(count) + 0.3), digits)
    values[list(gaps)] = np.nan
    cells = [None if np.isnan(v) else float(v) for v in values]
    return times, values, list(zip(range(count), times, cells, strict=True))


def cell(value, spec, gap, shift=0):
    return gap if value is None else format(value + shift, spec)


def join(lines, end="\n"):
    return end.join(lines) + end


def quoted(cells):
    return ",".join(f'"{c}"' for c in cells)


def bom():
    times, values, rows = series("2019-01-20", 24, "D", 27, 4, 1)
    heading = "Maximum temperature (Degree C)"
    lines = [
        f"Product code,Bureau of Meteorology station number,Year,Month,Day,{heading},"
        "Days of accumulation of maximum temperature,Quality"
    ] + [
        f"IDCJAC0010,061999,{t:%Y,%m,%d},"
        + (",," if v is None else f"{v:.1f},{1 if i else ''},{'Y' if i < 19 else 'N'}")
        for i, t, v in rows
    ]
    source = "nickjevershed/weather-stories: IDCJAC0010_066062_1800_Data.csv"
    return Form(join(lines, "\r\n"), "ascii", ".csv", heading, times, values, "Degree C", source)


def eccc():
    times, values, rows = series("2021-01-01", 24, "D", 6, 4, 1)
    heads = ["Longitude (x)", "Latitude (y)", "Station Name", "Climate ID", "Date/Time"]
    heads += ["Year", "Month", "Day", "Data Quality"]
    for name, unit in [
        ("Max Temp", "°C"),
        ("Min Temp", "°C"),
        ("Mean Temp", "°C"),
        ("Heat Deg Days", "°C"),
        ("Cool Deg Days", "°C"),
        ("Total Rain", "mm"),
        ("Total Snow", "cm"),
        ("Total Precip", "mm"),
        ("Snow on Grnd", "cm"),
        ("Dir of Max Gust", "10s deg"),
        ("Spd of Max Gust", "km/h"),
    ]:
        heads += [f"{name} ({unit})", f"{name} Flag"]

    def row(i, t, v):
        cells = ["-124.31", "49.62", "GULL POINT A", "1109999", f"{t:%Y-%m-%d}"]
        cells += [f"{t:%Y}", f"{t:%m}", f"{t:%d}", ""]
        if v is None:
            cells += ["", "M"] * 5
        else:
            cells += [c for x in (v, v - 6, v - 3, 21 - v, 0) for c in (f"{x:.1f}", "")]
        rain = [f"{i % 5 * 2.2:.1f}", "T" if i % 10 == 5 else ""]
        cells += [*rain, "0.0", "", *rain, *{11: ["2", "E"], 12: ["1", ""]}.get(i, ["", ""])]
        return cells + (["", "M"] * 2 if i % 6 == 2 else [5 + i, "", 33 + i, ""])

    text = join([quoted(heads)] + [quoted(row(*r)) for r in rows], "\r\n")
    source = "DuLiCS/Lab1: en_climate_daily_BC_1108395_2020_P1D.csv"
    return Form(text, "utf-8-sig", ".csv", "Max Temp (°C)", times, values, "°C", source)


def met_office():
    times, values, rows = series("2018-01-01", 30, "MS", 15, 7, 1)
    lines = [
        "Marsh End (Airfield)",
        "Location 412300E 287600N, Lat 52.486 Lon -1.820, 61m amsl",
        "A * follows any value that is an estimate.",
        "Months with gaps (over 2 days lost) show as  ---.",
        "A # follows sunshine from the automatic sensor, and the rest is from the older recorder.",
        "   yyyy  mm   tmax    tmin      af    rain     sun",
        "              degC    degC    days      mm   hours",
    ] + [
        f"{t.year:7d}{t.month:4d}"
        + cell(v, "7.1f", "   --- ")
        + ("*" if i == 13 else " ")
        + cell(v, "7.1f", "   --- ", -8.3)
        + f"{i * 5 % 11:8d}{31.4 + i * 17 % 60:8.1f}"
        + ("    ---" if i < 3 else f"{48.2 + i * 37 % 170:8.1f}" + "#" * (i > 9))
        + "  Provisional" * (i > 23)
        for i, t, v in rows
    ]
    source = "alanjones2/dataviz: heathrowdata.txt"
    return Form("\r\n".join(lines), "ascii", ".txt", "tmax", times, values, "degC", source)


def met_eireann():
    times, values, rows = series("2015-01-20", 24, "D", 9, 3, 1)
    lines = [
        "Station Name: BALLYNORE",
        "Station Height: 38 M ",
        "Latitude:53.112  ,Longitude: -8.407",
        "",
        "",
        "date:   -  00 to 00 utc",
        "rain:   -  Rainfall (mm)",
        "maxtp:  -  Highest Air Temperature (C)\t  ",
        "mintp:  -  Lowest  Air Temperature (C)",
        "gmin:   -  09utc Lowest Grass Temperature (C)",
        "soil:   -  Soil Temperature at 10cm (C)",
        "wdsp:   -  Average Wind (knot)",
        "hm:     -  Strongest ten minute wind (knot)\t\t                 ",
        "ddhm:   -  Direction of that 10 min. wind (deg)                  ",
        "hg:     -  Top Gust (knot)",
        "cbl:    -  Average CBL Pressure (hpa)",
        "sun:    -  Sunshine (hours)",
        "g_rad:  -  Radiation (j/cm sq.)",
        "pe:     -  Potential Water Loss (mm)\t\t\t\t",
        "evap:   -  Evaporation (mm)\t\t\t\t\t\t",
        "smd_wd: -  Soil Deficit(mm) good drainage\t\t\t",
        "smd_md: -  Soil Deficit(mm) fair drainage\t",
        "smd_pd: -  Soil Deficit(mm) poor drainage \t",
        "ind:    -  Indicator (i)",
        "",
        "date,ind,maxtp,ind,mintp,igmin,gmin,ind,rain,cbl,wdsp,ind,hm,ind,ddhm,ind,hg,sun,dos,"
        "g_rad,soil,pe,evap,smd_wd,smd_md,smd_pd",
    ] + [
        f"{t:%d-%b-%Y},0,".lower() + f"{cell(v, '.1f', ' ')},0,{1.2 + i % 4:.1f},1,"
        f"{-0.4 - i % 3:.1f},{0 if i % 5 else 3},{i % 5 * 1.3:.1f},{996.2 + i:.1f},"
        f"{7.4 + i % 9:.1f},1, ,1, ,1, ,{i % 6 * 0.9:.1f},0, , ,0.{2 + i % 5},0.{4 + i % 5}, , , "
        for i, t, v in rows
    ]
    source = "dssheldon/ProgDA-Project-SDS: dly532.csv"
    return Form(join(lines), "ascii", ".csv", "maxtp", times, values, "C", source)


def smhi():
    times, values, rows = series("2016-04-18", 26, "D", 4310, 25, 0, gaps=(16,))
    notes = [
        "Tidsperiod (fr.o.m.) = 2016-04-17",
        "Tidsperiod (t.o.m.) = 2016-05-13",
        "Kvalitetskoderna:",
        "Grön (G) = Granskat och klart.",
        "Gul (Y) = Snabbt granskat.",
        "Orange (O) = Ännu inte granskat.",
        "Nätinformation:",
        "SMHIs stationsnät: Egna mätare, som ses över varje år.",
        "Övriga stationer: Mätare som någon annan äger.",
        "Varför dagar fattas:",
        "  mätaren stod still.",
        "  värdet ströks (röd kod). Det kan rättas, eller tas bort.",
    ]
    lines = [
        "Stationsnamn;StationsId;Stationsnät;Stationens latitud;Stationens longitud",
        "ÄNGSJÖN ÖVRE;2999;Övriga stationer;57.2213;14.1875",
        "",
        "Parameternamn;Enhet",
        "Vattenstånd;cm",
        "",
        "Datum (svensk sommartid);Vattenstånd;Kvalitet;;",
    ] + [
        f"{t:%Y-%m-%d};{v:.0f};{'G' if i < 22 else 'Y'}" + (f";;{notes[i]}" if i < 12 else "")
        for i, t, v in rows
        if v is not None
    ]
    source = "ghe66/Ringsjoen-Water-Level: smhi-opendata.csv"
    return Form(join(lines), "utf-8-sig", ".csv", "Vattenstånd", times, values, "cm", source)


def psl():
    gaps = [*range(12), *range(184, 192)]
    times, values, _ = series("2005-01-01", 192, "MS", 27, 1.4, 2, gaps)
    years = np.nan_to_num(values, nan=-99.99).reshape(-1, 12)
    lines = ["        2005        2020"]
    lines += [f"{2005 + i:5d}" + "".join(f"{v:7.2f}" for v in row) for i, row in enumerate(years)]
    lines += ["   -99.99", "  Invented Nino 3.4 means", " https://example.org/list/ more"]
    source = "michaelerb/da-workshop: data/nina34.data"
    return Form(join(lines), "ascii", ".data", None, times, values, None, source)


def coral_reef_watch():
    times, values, rows = series("1985-01-01", 36, "D", 27.4, 0.6, 2)
    lines = [
        "Name:",
        "Turtle Bank",
        " ",
        "Polygon Middle Longitude:",
        "-77.3250 ",
        " ",
        "Polygon Middle Latitude:",
        "17.4500 ",
        " ",
        "Averaged Maximum Monthly Mean:",
        "28.9312",
        " ",
        "Averaged Monthly Mean (Jan-Dec):",
        " ".join(f"{27.6312 - 1.3 * np.cos((m - 1) * np.pi / 6):.4f}" for m in range(12)),
        " ",
        "First Valid DHW Date:",
        "1985 25 03",
        " ",
        "First Valid BAA Date:",
        "1985 31 03",
        " ",
        "YYYY MM DD SST_MIN SST_MAX SST@90th_HS SSTA@90th_HS 90th_HS>0 DHW_from_90th_HS>1 "
        "BAA_7day_max",
    ] + [
        f"{t:%Y %m %d} {v - 1.1:.4f} {v + 0.3:.4f} {v:.4f}{v - 27.2137:12.4f}{0:13.4f}{0:10.4f}"
        f"{0:13d}"
        for i, t, v in rows
        if v is not None
    ]
    source = "benfarmer05/Chapter1_Epidemics: data/florida_keys.txt"
    return Form(join(lines), "ascii", ".txt", "SST@90th_HS", times, values, None, source)


def nasa_power():
    times, values, rows = series("2022-01-01", 36, "D", 25, 1.8, 2, gaps=(34, 35))
    lines = [
        "-BEGIN HEADER-",
        "NASA/POWER Invented Daily Values ",
        "Dates (month/day/year): 01/01/2022 through 02/05/2022 in LST",
        "Location: latitude  7.5   longitude 80.625 ",
        "elevation from MERRA-2: Mean over a 0.5 x 0.625 degree lat/lon cell = 212.37 meters",
        "The number written for missing data: -999 ",
        "parameter(s): ",
        "ALLSKY_SFC_SW_DWN     CERES SYN1deg Sunlight at the Ground (kW-hr/m^2/day) ",
        "T2M                   MERRA-2 Temperature at 2 Meters (C) ",
        "T2M_RANGE             MERRA-2 Temperature at 2 Meters Range (C) ",
        "RH2M                  MERRA-2 Relative Humidity at 2 Meters (%) ",
        "PS                    MERRA-2 Surface Pressure (kPa) ",
        "WS10M                 MERRA-2 Wind Speed at 10 Meters (m/s) ",
        "PRECTOTCORR           MERRA-2 Precipitation Corrected (mm/day) ",
        "-END HEADER-",
        "YEAR,MO,DY,ALLSKY_SFC_SW_DWN,T2M,T2M_RANGE,RH2M,PS,WS10M,PRECTOTCORR",
    ] + [
        f"{t.year},{t.month},{t.day},"
        + (
            ",".join(["-999.0"] * 7)
            if v is None
            else f"{3.1234 + i % 7 * 0.41:.4f},{v},{5.13 + i % 4:.2f},{76.42 + i % 11:.2f},"
            f"{98.51 + i % 5 * 0.07:.2f},{2.36 + i % 6 * 0.5:.2f},{i % 5 * 2.17:.2f}"
        )
        for i, t, v in rows
    ]
    source = "Dan-WillBorromeo/CMSC-170-NASA-Power: weather/13.500_123.125.csv"
    return Form(join(lines), "ascii", ".csv", "T2M", times, values, "C", source)


def campbell():
    times, values, rows = series("2022-07-14 09:00", 30, "h", 19, 5, 2)
    lines = [
        quoted(
            [
                "TOA5",
                "Ridge",
                "CR1000X",
                "40817",
                "CR1000X.Std.05.01",
                "CPU:Ridge.CR1X",
                "5120",
                "Hourly",
            ]
        ),
        quoted(
            [
                "TIMESTAMP",
                "RECORD",
                "BattV",
                "PTemp_C_Min",
                "PTemp_C_Max",
                "AirT_C(1)",
                "RelHumid_Avg(1)",
            ]
        ),
        quoted(["TS", "RN", "Volts", "Deg C", "Deg C", "Deg C", "% "]),
        quoted(["", "", "Avg", "Min", "Max", "Smp", "Avg"]),
    ] + [
        f'"{t}",{i + 40},{12.81 + i % 7 * 0.06:.2f},{20.14 + i % 6:.2f},{22.37 + i % 6:.2f},'
        + cell(v, "g", '"NAN"')
        + f",{51.26 + i * 3 % 31:.2f}"
        for i, t, v in rows
    ]
    source = "haukex/pytoa5: tests/toa5/TestLogger_Hourly_1.dat"
    return Form(join(lines, "\r\n"), "ascii", ".dat", "AirT_C(1)", times, values, "Deg C", source)


def ibutton():
    times, values, rows = series("2017-03-11 15:27", 40, "h", 47, 7, 0)
    lines = [
        "1-Wire/iButton Part Number: DS1921G-F5",
        "1-Wire/iButton Registration Number: 4B0000003A11C721",
        "Is Mission Active?  true",
        "Mission Start:  Sat Mar 11 15:27:00 CST 2017",
        "Sample Rate:  Every 60 minute(s)",
        "Number of Mission Samples:  39",
        "Total Samples:  39",
        "Roll Over Enabled?  false",
        "Roll Over Occurred?  No roll over so far",
        "Active Alarms:  None",
        "Next Clock Alarm At:  Disabled",
        "High Temperature Alarm:  60 °C",
        "Low Temperature Alarm:  -10 °C",
        "",
        "Date/Time,Unit,Value",
    ] + [
        f"{t:%d/%m/%y} {t.hour % 12 or 12}:{t:%M:%S %p},C,{v / 2:g}"
        for i, t, v in rows
        if v is not None
    ]
    source = "aammd/ibuttonr: inst/extdata/12a.csv"
    return Form(join(lines, "\r\n"), "cp1252", ".csv", "Value", times, values / 2, "C", source)


def psmsl():
    times, values, rows = series("2013-10-01", 32, "MS", 7010, 120, 0)
    lines = [
        f"{t.year + (t.month - 0.5) / 12:11.4f};{cell(v, '6.0f', '-99999')};"
        f"{99 if v is None else 3 * (i == 20):2d};000"
        for i, t, v in rows
    ]
    source = "bchivers-stanford/psmsl_data_commons_import: rlr_monthly/data/2271.rlrdata"
    return Form(join(lines), "ascii", ".rlrdata", None, times, values, None, source)


def grdc():
    times, values, rows = series("1998-11-01", 34, "D", 412, 130, 1)
    rule = "#" + "*" * 60
    lines = [
        "# Title:                 GRDC STATION DATA FILE",
        "#                        --------------",
        "# Format:                DOS-ASCII",
        "# Field delimiter:       ;",
        "# each missing value reads -999.000",
        "#",
        "# file generation date:  2023-09-12",
        "#",
        "# GRDC-No.:              6999010",
        "# River:                 ALDER RIVER",
        "# Station:               MILLFORD",
        "# Country:               DE",
        "# Latitude (DD):       50.412345",
        "# Longitude (DD):      8.123456",
        "# Catchment area (km²):      31200.0",
        "# Altitude (m ASL):        91.20",
        "# Next downstream station:      6999020",
        "# Remarks:               ",
        "# Owner of original data: Nowhere - Office of Rivers (OoR), all values invented",
        rule,
        "#",
        "# Data Set Content:      MEAN DAILY DISCHARGE (Q)",
        "#                        --------------------",
        "# Unit of measure:                  m³/s",
        "# Time series:           1998-11 - 1998-12",
        "# No. of years:          1",
        "# Last update:           2023-03-07",
        "#",
        "# Table Header:",
        "#     YYYY-MM-DD - Date",
        "#     hh:mm      - Time",
        "#     Value   - as supplied",
        rule,
        "#",
        "# Data lines: 34",
        "# DATA",
        "YYYY-MM-DD;hh:mm; Value",
    ] + [f"{t:%Y-%m-%d};--:--;{cell(v, '11.3f', '   -999.000')}" for i, t, v in rows]
    source = "maselko13/ewatercycletests: 6335020_Q_Day.Cmd.txt"
    return Form(join(lines, "\r\n"), "cp1252", ".txt", "Value", times, values, "m³/s", source)


FORMS = {
    "bom": bom(),
    "environment_canada": eccc(),
    "met_office": met_office(),
    "met_eireann": met_eireann(),
    "smhi": smhi(),
    "noaa_psl": psl(),
    "coral_reef_watch": coral_reef_watch(),
    "nasa_power": nasa_power(),
    "campbell": campbell(),
    "ibutton": ibutton(),
    "psmsl": psmsl(),
    "grdc": grdc(),
}
