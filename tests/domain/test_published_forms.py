"""Amounts, masks, flags, stamps and decimals, as archives hold them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import days, months, plain_sst, quick_fit

RAIN = {"units": "mm", "long_name": "precipitation"}


def showers(seed, hours, count=60):
    """Tenths of a millimetre, in steps of so many hours."""
    rng = np.random.default_rng(seed)
    time = pd.date_range("2001", periods=count * 24 // hours, freq=f"{hours}h")
    amounts = rng.integers(30, size=(len(time), 2, 2)) * (rng.random((len(time), 1, 1)) < 0.2)
    coords = {"time": time, "lat": [0.0, 1], "lon": [0.0, 1]}
    return xr.DataArray(amounts / 10, coords, name="x", attrs=RAIN), amounts


@given(
    seed=st.integers(0, 999),
    hours=st.sampled_from([1, 3, 6, 12]),
    layout=st.sampled_from(["grid", "lazy", "site"]),
    tenths=st.integers(1, 60),
)
def test_an_amount_gives_the_same_days_from_hours_as_from_their_sums(seed, hours, layout, tenths):
    rain, amounts = showers(seed, hours)
    totals = amounts.reshape(60, -1, 2, 2).sum(axis=1)
    if layout == "site":
        rain = rain[:, 0, 0]
        totals = totals[:, 0, 0]
    rain = rain.chunk(time=17) if layout == "lazy" else rain
    wet = rain.xvae.spells(above=tenths / 10)
    np.testing.assert_array_equal(wet.days, (totals > tenths).sum(axis=0))
    np.testing.assert_allclose(wet.excess, (totals - tenths).clip(0).sum(axis=0) / 10, atol=1e-3)
    dry = rain.xvae.spells(below=f"{tenths / 10} mm/day")
    np.testing.assert_array_equal(dry.days, (totals < tenths).sum(axis=0))


@pytest.mark.parametrize(
    ("attrs", "combined"),
    [
        ({"units": "mm h-1", "long_name": "precipitation"}, np.mean),
        ({"units": "m", "long_name": "snow depth"}, np.mean),
        ({"units": "kg m-2", "long_name": "precipitable water"}, np.mean),
        ({"units": "MM", "long_name": "APCP"}, np.sum),
        ({"units": "kg m-2", "standard_name": "rainfall_amount"}, np.sum),
        ({"units": "h", "long_name": "sunshine", "cell_methods": "time: sum"}, np.sum),
    ],
)
def test_totals_add_up_and_rates_and_states_are_averaged(attrs, combined):
    rain, amounts = showers(0, 6)
    daily = combined(amounts.reshape(60, 4, 2, 2) / 10, axis=1)
    excess = rain.drop_attrs().assign_attrs(attrs).xvae.spells(above=0).excess
    np.testing.assert_allclose(excess, daily.sum(axis=0), rtol=1e-5)


def test_millimetres_of_an_unknown_quantity_are_refused():
    with pytest.raises(ValueError, match="may add up or be averaged"):
        showers(0, 6)[0].assign_attrs(long_name="Niederschlag").xvae.spells(above=1)


def test_accumulations_of_grib_belong_to_the_day_that_they_end():
    rain, amounts = showers(1, 6)
    stamped = rain.assign_coords(time=rain.time + np.timedelta64(6, "h"))
    wet = stamped.assign_attrs(GRIB_stepType="accum").xvae.spells(above=2).days
    np.testing.assert_array_equal(wet, (amounts.reshape(60, 4, 2, 2).sum(1) > 20).sum(0))


@pytest.mark.parametrize("restart", [6, 12, 24, 1440])
def test_a_running_total_is_refused_with_a_remedy_that_works(restart):
    rain, _ = showers(2, 1)
    data = rain.copy(data=rain.values.reshape(-1, restart, 2, 2).cumsum(1).reshape(rain.shape))
    with pytest.raises(ValueError, match="running total") as refusal:
        data.xvae.block_maxima()
    remedy = str(refusal.value).split("and then ")[1].rstrip(".")
    amounts = eval(remedy, {"data": data, "amounts": data.diff("time")})
    np.testing.assert_allclose(amounts, rain[1:], atol=1e-9)


@pytest.mark.parametrize(
    "stored",
    [
        lambda tenths: tenths.astype("f4") * np.float32(0.1),
        lambda tenths: tenths * float(np.float32(0.1)),
        lambda tenths: (tenths / 10).astype("f4").astype("f8"),
        lambda tenths: (tenths / 10 + 273.15).astype("f4") - np.float32(273.15),
    ],
)
def test_a_decimal_is_neither_above_nor_below_itself(stored):
    tenths = np.random.default_rng(0).integers(150, 190, (90, 2, 2))
    field = plain_sst(days(2001, 2001)[:90], (0, 1), (0, 1)).copy(data=stored(tenths))
    levels = np.arange(150, 190)
    for side, tail, beyond in (("above", "upper", np.greater), ("below", "lower", np.less)):
        wanted = beyond(tenths[..., None], levels)
        counted = field.xvae.spells(**{side: (levels / 10).tolist()}).days
        np.testing.assert_array_equal(counted, wanted.sum(axis=0))
        chance = field.xvae.exceedance_probability((levels / 10).tolist(), tail=tail)
        np.testing.assert_allclose(chance.transpose(..., "threshold"), wanted.mean(axis=0))
        cells = field.xvae.exceedance_area((levels / 10).tolist(), tail=tail, weights=1)
        np.testing.assert_array_equal(cells.transpose("time", ...), wanted.sum(axis=(1, 2)))


def test_a_threshold_may_be_a_text_with_its_units():
    field = plain_sst(days(2001, 2001))
    wanted = [(field > x).mean("time") for x in (15, 20)]
    chance = field.xvae.exceedance_probability(["288.15 K", "68 degF"])
    np.testing.assert_allclose(chance.transpose("threshold", ...), wanted)
    assert (field.xvae.spells(above="20°C").days == (field > 20).sum("time")).all()
    for text, cause in (("warm", "a number and units"), ("3 mm", "cannot be converted")):
        with pytest.raises(ValueError, match=cause):
            field.xvae.spells(above=text)
    with pytest.raises(ValueError, match="size limit of 10,000"):
        field.xvae.exceedance_area(np.linspace(10, 20, 10**6))


@pytest.mark.parametrize(
    ("name", "variable", "mask", "value", "masked"),
    [
        ("salt", "tmask", {}, 0, True),
        ("sst", "LANDMASK", {}, 1, True),
        ("sst", "kind", {"flag_values": [3, 4], "flag_meanings": "land sea"}, 3, True),
        ("tas", "lsm", {}, 1, False),  # the air has values over land
    ],
)
def test_a_land_mask_is_obeyed_by_the_sea_alone(name, variable, mask, value, masked):
    field = plain_sst(months(2001, 3), mean=3.0, swing=0).rename(name)
    field[:, 0] = 0
    sea = 4 if mask else 1 - value
    flags = xr.full_like(field[0], sea).drop_vars("time").drop_attrs().assign_attrs(mask)
    flags[0] = value
    cold = field.to_dataset().assign({variable: flags}).chunk()
    counted = cold.xvae.exceedance_area(0.5, tail="lower", weights=1, variable=name)
    assert (counted == (0 if masked else 4)).all()


def test_flags_are_judged_by_their_assessments():
    field = plain_sst(days(2001, 2001))[:, 0, 0]
    flags = xr.zeros_like(field, int).drop_attrs()
    flags.attrs = {
        "flag_masks": [1, 2],
        "flag_meanings": ["Sensor was out of the water.", "Failed to reach a neighbour."],
        "flag_assessments": ["Bad", "Indeterminate"],
    }
    field.values[[10, 20]] = 29, 28
    flags.values[[10, 20]] = 1, 2
    dataset = xr.Dataset({"sst": field.assign_attrs(ancillary_variables="qc"), "qc": flags})
    with pytest.warns(UserWarning, match="out of the water"):
        assert dataset.xvae.block_maxima("YS").item() == 28


@pytest.mark.parametrize("lazy", [False, True])
def test_stamps_that_only_another_variable_has_are_no_gaps(lazy):
    field = plain_sst(days(2001, 2001))
    other = field.rename("other").assign_coords(time=field.time + np.timedelta64(690, "m"))
    merged = xr.merge([field, other], join="outer")
    maxima = (merged.chunk() if lazy else merged).sst.xvae.block_maxima()
    np.testing.assert_array_equal(maxima, field.resample(time="MS").max())


def test_days_that_come_at_noon_and_again_at_midnight_are_refused():
    field = plain_sst(days(2001, 2001))
    noon = field[:200].assign_coords(time=field.time[:200] + np.timedelta64(12, "h"))
    data = xr.concat([noon, field[150:]], "time")
    with pytest.raises(ValueError, match="twice from 2001-05-31"):
        data.xvae.spells(above=0)
    once = data.assign_coords(time=data.time.dt.floor("D")).drop_duplicates("time")
    assert (once.xvae.spells(above=0).longest == 365).all()


def test_sentinels_do_not_depend_on_the_chunks():
    field = plain_sst(days(2001, 2001), mean=26.0)
    wanted = field.drop_isel(time=[40, 41]).min("time")[0, 0]
    field[[40, 41], 0, 0] = 0
    with pytest.warns(UserWarning, match="holds 0"):
        least = field.chunk(time=1).xvae.block_maxima("YS", tail="lower").compute()
    assert least[0, 0, 0] == wanted


def test_a_percentage_is_converted_only_for_a_fraction():
    share = plain_sst(months(2001, 24), mean=0.5, swing=0).clip(0, 1).drop_attrs().rename("cover")
    chance = share.assign_attrs(units="1").xvae.exceedance_probability("40 %")
    np.testing.assert_allclose(chance, (share > 0.4).mean("time"))
    for data in (100 * share, (100 * share).chunk().xvae.block_maxima("QS")):
        with pytest.raises(ValueError, match="lack of units"):
            data.xvae.exceedance_probability("40 %")


def test_runs_of_a_series_with_no_position_pool_under_any_name():
    values = np.random.default_rng(0).gumbel(size=(3, 40))
    runs = xr.DataArray(values, {"run": [1, 2, 3], "time": pd.date_range("1960", None, 40, "YS")})
    np.testing.assert_allclose(quick_fit(runs, replicates="run").observed(), values, rtol=1e-6)


def test_hours_do_not_continue_a_model_of_the_wettest_days():
    rain = showers(3, 1, count=3652)[0][:, 0, 0]
    totals = rain.resample(time="1D").sum().assign_attrs(RAIN)
    model = quick_fit(totals)
    last = model.project(2, time=slice("2010-12", "2011-01"), after=totals)[0, 0]
    assert last == pytest.approx(float(totals[-31:].max()))
    with pytest.raises(ValueError, match="another length of time"):
        model.project(2, time="2011-01", after=rain)
