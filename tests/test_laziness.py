"""Lazy methods compute nothing, and their results depend on no layout, chunking or unit."""

import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import no_compute, quick_fit, small_archive
from xvae_xr.margins.laws.gev import Parameters

DAILY = small_archive(4, (4, 5), west=179.625).sst
DAILY = DAILY.where(np.random.default_rng(0).random(DAILY.shape) > 0.03).astype(float)
MONTHLY = DAILY.xvae.deseasonalize().anomaly.xvae.block_maxima()
POINT, REGIONS = {"lat": -42.6, "lon": -179.9}, {"east": {"lon": (179.8, -179.5)}}
METHODS = {
    "deseasonalize": (DAILY, lambda x: x.deseasonalize()),
    "block_maxima": (DAILY, lambda x: x.block_maxima()),
    "fit_gev": (MONTHLY, lambda x: x.fit_gev(harmonics=1)),
    "lmoments": (MONTHLY, lambda x: x.fit_gev(method="lmoments")),
    "goodness_of_fit": (MONTHLY, lambda x: x.goodness_of_fit()),
    "return_level": (MONTHLY, lambda x: x.return_level([5])),
    "chi": (MONTHLY, lambda x: x.chi(POINT)),
    "chi_by_distance": (MONTHLY, lambda x: x.chi_by_distance([28, 60], 0.8)),
    "are": (MONTHLY, lambda x: x.are(POINT, [0.8, 0.9])),
    "extremal_coefficient": (MONTHLY, lambda x: x.extremal_coefficient(28)),
    "exceedance_area": (MONTHLY, lambda x: x.exceedance_area(1, regions=REGIONS)),
    "threshold_for_area": (MONTHLY, lambda x: x.threshold_for_area([900, 2000], regions=REGIONS)),
    "exceedance_probability": (MONTHLY, lambda x: x.exceedance_probability(1)),
    "hotspots": (MONTHLY, lambda x: x.hotspots([1, 2.5], confidence=0.7)),
    "trend": (MONTHLY, lambda x: x.trend()),
}


def as_dataset(result):
    return result.to_dataset(name="result") if isinstance(result, xr.DataArray) else result


@pytest.mark.parametrize("name", METHODS)
def test_results_are_lazy_labelled_and_writable(name, tmp_path):
    source, method = METHODS[name]
    source = source.chunk(time=20, lat=2).assign_attrs(valid_min=0)
    source.encoding = {"dtype": "int8", "scale_factor": 10}
    with no_compute():
        result = as_dataset(method(source.to_dataset(name="sst").xvae))
    for variable in result.values():
        assert variable.chunks is not None
        assert {"units", "long_name", "history"} <= set(variable.attrs)
        assert "valid_min" not in variable.attrs
    result.to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_allclose(
        xr.load_dataset(tmp_path / "result.nc"), as_dataset(method(METHODS[name][0].xvae))
    )


@pytest.mark.parametrize("name", METHODS)
@given(
    order=st.permutations(["time", "lat", "lon"]),
    chunks=st.tuples(st.sampled_from([7, 45, 365, -1]), st.integers(2, 4), st.integers(2, 5)),
    flip=st.booleans(),
    wrap=st.booleans(),
)
def test_layout_does_not_change_results(name, order, chunks, flip, wrap):
    source, method = METHODS[name]
    changed = source.isel(lat=slice(None, None, -1 if flip else 1))
    if wrap:
        changed = changed.assign_coords(lon=(source.lon + 180) % 360 - 180).sortby("lon")
    changed = changed.chunk(dict(zip(source.dims, chunks, strict=True))).transpose(*order)
    found, wanted = as_dataset(method(changed.xvae)).compute(), as_dataset(method(source.xvae))
    if "lon" in found.dims:
        assert found.indexes["lat"].equals(changed.indexes["lat"])
        found = found.assign_coords(lon=found.lon % 360).sortby(["lat", "lon"])
    found, wanted = (x.transpose(*wanted.dims) for x in (found, wanted))
    xr.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-7)


@given(st.sampled_from([(1, 273.15), (1.8, 32)]), st.sampled_from(["f4", "f8"]))
def test_units_do_not_change_anomalies_or_shapes(unit, dtype):
    converted = (unit[0] * DAILY + unit[1]).astype(dtype).drop_attrs(deep=False)
    maxima = converted.xvae.deseasonalize().anomaly.xvae.block_maxima()
    np.testing.assert_allclose(maxima, MONTHLY, atol=2e-4)
    fits = [x.xvae.fit_gev() for x in (MONTHLY, unit[0] * MONTHLY + unit[1])]
    np.testing.assert_allclose(fits[1]["shape"], fits[0]["shape"], atol=1e-6)
    np.testing.assert_allclose(fits[1].scale, unit[0] * fits[0].scale, rtol=1e-6)


@given(st.floats(-0.9, 2), st.floats(-3, 3), st.floats(-2.5, 12))
def test_gev_scores_round_trip(shape, log_scale, score):
    law = Parameters.of(np.array([[5.0, log_scale, shape]]), np.ones((1, 1)))
    assert law.score(law.value(score)) == pytest.approx(score, abs=1e-6)


@given(
    shape=st.tuples(st.sampled_from([5, 16, 60]), st.integers(1, 5), st.integers(1, 5)),
    gaps=st.sampled_from([0, 0.3, 0.9]),
    law=st.sampled_from(["normal", "exponential", "standard_cauchy", "poisson"]),
    shared=st.sampled_from([0, 1, 100]),
)
def test_ordinary_fields_give_a_finite_fit_or_a_named_error(shape, gaps, law, shared):
    rng = np.random.default_rng(0)
    values = getattr(rng, law)(size=shape) + shared * rng.normal(size=(shape[0], 1, 1))
    coords = {"y": np.arange(shape[1]), "x": np.arange(shape[2])}
    field = xr.DataArray(
        np.where(rng.random(shape) < gaps, np.nan, values), coords, ("time", "y", "x")
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            model = quick_fit(field, max_steps=10)
        except ValueError as error:
            refusal = str(error)
            assert any(cause in refusal for cause in ("too short", "no cell can", "no valid cell"))
            return
    fitted = model.margins.status == 0
    for drawn in (model.emulate(2), model.simulate(2)):
        assert (np.isfinite(drawn) == fitted).all()
