"""Programs that a release could run, and what they gave, as plain data.

`python -m tests.promises.programs` prints that as JSON. Run it once for each release, with that
release installed.
"""

import contextlib
import io
import json
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xvae_xr
from tests.promises import models
from xvae_xr.cli import main

FIXTURES = Path(__file__).resolve().parents[1] / "fixtures"
DATED = (
    "v1/daily_series",
    "v1/monthly_series",
    "v1/station_maxima",
    "v2/indexed_series",
    "v3/days",
    "v3/several_seas",
    "v3/station_maxima",
    "v9/days",
    "v9/swell",
    "v9/swinging",
)
TABLES = {
    "logger": "Date Time;Temp (°C)\n13.01.2020 00:00;18,5\n14.01.2020 00:00;\n15.01.2020 00:00;19",
    "long": "site,lat,lon,date,sst\nA,-42,148,2020-01-01,17\nB,-43,149,2020-01-01,16\n"
    "A,-42,148,2020-01-02,17.5\nB,-43,149,2020-01-02,16.5",
    "index": "year,warming\n2001,0.5\n2002,0.6\n2003,0.8",
}


def outline(result):
    """The dimensions and units of each variable and coordinate."""
    dataset = result.to_dataset() if isinstance(result, xr.DataArray) else result
    return {str(name): f"{x.dims} {x.attrs.get('units')}" for name, x in dataset.variables.items()}


def paths(name):
    """Two steps in the middle of a saved model's record."""
    model = xvae_xr.open_model(FIXTURES / f"{name}.nc")
    seen = model.observed()
    time = seen[seen.dims[0]].values[len(seen) // 2 :][:2]
    drawn = model.project(2048, time=time, seed=0).compute()
    values = drawn.values.reshape(2048, 2, -1)
    values = values[..., np.isfinite(values[0, 0])]
    low, middle, high = np.quantile(values[:, 0], [0.16, 0.5, 0.84], axis=0).astype(float)
    return {
        "outline": outline(drawn),
        "middle": middle.round(3).tolist(),
        "spread": ((high - low) / 2).round(3).tolist(),
    }


def outlook():
    """One day ahead, with its spread as a share of the climate's."""
    model, past = xvae_xr.open_model(FIXTURES / "v3/days.nc"), models.RECIPES["days"]()[0]
    drawn = model.project(256, time=slice("2005-12-31", "2006-01-01"), after=past, seed=0).compute()
    values, climate = (
        x.values[:, -1, np.isfinite(x.values[0, -1])].astype(float)
        for x in (drawn, model.project(1024, time="2006-01-01", seed=0).compute())
    )
    return {
        "outline": outline(drawn),
        "middle": np.median(values, axis=0).round(3).tolist(),
        "spread": (values.std(axis=0) / climate.std(axis=0)).round(3).tolist(),
    }


def attribution(name, time, counterfactual):
    model = xvae_xr.open_model(FIXTURES / f"{name}.nc")

    def mean(fields):
        return fields.mean([x for x in fields.dims if x != "member"], keep_attrs=True)

    event = float(mean(model.project(64, time=time, seed=0).compute()).median())
    found = model.attribute(mean, event, time=time, counterfactual=counterfactual, n=6400)
    return {
        "outline": outline(found),
        "between": [float(found.change_lower), float(found.change_upper)],
        "estimate": float(found.change),
    }


def table(name):
    Path("table.csv").write_text(TABLES[name], encoding="utf-8")
    found = xvae_xr.open_table("table.csv")
    exact = {str(key): x.values.astype(str).tolist() for key, x in found.variables.items()}
    return {"outline": outline(found), "exact": exact}


def commands():
    """The releases ran this with `--ref`, which `test_surface.WITHDRAWN_SPELLINGS` lists."""
    models.RECIPES["days"]()[0].to_netcdf("sst.nc")
    Path("warming.csv").write_text(
        "year,warming\n" + "".join(f"{2000 + k},{k * k / 50}\n" for k in range(9))
    )
    for line in (
        "fit sst.nc -o fit --kind daily --trend warming.csv:warming --knots 3 --max-steps 2 "
        "--reference -42.5 180 --members 4 --quiet",
        "project fit -o project --time 2006-01 2006-02 --after sst.nc --covariate warming=1 "
        "--threshold 19 --members 16 --quiet",
        "heatwaves sst.nc -o heatwaves --min-duration 3 --quiet",
        "info fit/model.nc",
    ):
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            assert main(line.split()) == 0, line
    found = {}
    for path in sorted(Path().glob("*/*")):
        found[path.as_posix()] = "a file"
        if path.suffix == ".csv":
            found |= {f"{path.as_posix()} {x}": "a column" for x in pd.read_csv(path).columns}
        elif path.suffix == ".nc":
            parts = outline(xr.load_dataset(path, decode_timedelta=False))
            found |= {f"{path.as_posix()} {name}": x for name, x in parts.items()}
    return {"outline": found}


PROGRAMS = {
    **{f"project {name}": partial(paths, name) for name in DATED},
    "daily outlook": outlook,
    "attribute to an index": partial(
        attribution, "v2/indexed_series", "2006-02", {"warming": 0.25}
    ),
    "attribute days to time": partial(attribution, "v3/days", "2005-02-01", {"time": 2001}),
    **{f"open_table {name}": partial(table, name) for name in TABLES},
    "commands": commands,
}


def run(name):
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", UserWarning)
        return PROGRAMS[name]()


if __name__ == "__main__":
    print(json.dumps({name: run(name) for name in PROGRAMS}, indent=1, ensure_ascii=False))
