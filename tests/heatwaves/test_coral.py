import numpy as np
import pytest
import xarray as xr

from tests.helpers import days, no_warning, plain_sst, public_data
from xvae_xr.domain import Field
from xvae_xr.heatwaves.coral import peak_stress

REEF = plain_sst(days(2000, 2001), mean=28, swing=3)


def test_noaas_figures_follow_from_the_mmm_that_its_hotspots_imply():
    noaa = xr.load_dataset(public_data("heatwaves/coral_reef_watch.nc"))
    implied = (noaa.sst - noaa.hotspot).where(noaa.hotspot > 0).median("time")
    assert abs(implied - noaa.mmm).max() < 0.01
    found, wanted = (
        x.isel(time=slice(83, None)) for x in (noaa.xvae.degree_heating_weeks(implied), noaa)
    )
    np.testing.assert_allclose(found.dhw, wanted.dhw, atol=0.01)
    assert (found.alert.clip(max=4) == wanted.baa).mean() > 0.9999

    # Under the stated MMM, a gap needs a day whose HotSpot is within its rounding of 1 °C.
    gap = abs(noaa.xvae.degree_heating_weeks(noaa.mmm).dhw - noaa.dhw)
    borderline = (abs(noaa.hotspot - 0.995) < 0.01).rolling(time=84).sum()
    assert not (gap > 0.1 + borderline / 7).any()
    assert (gap <= 0.1).sum() / gap.count() > 0.975


@pytest.mark.parametrize(
    ("units", "scale", "zero"), [("degC", 1, 0), ("K", 1, 273.15), ("degF", 1.8, 32)]
)
def test_it_is_a_running_sum_in_any_units_and_chunks(units, scale, zero, monkeypatch):
    monkeypatch.setattr("xvae_xr.domain.chunks._BLOCK_BYTES", 1)
    field = (scale * REEF + zero).assign_attrs(units=units).chunk(time=30, lat=3)
    hot = (REEF - 28.5).clip(0)
    dhw = hot.where(hot >= 1 - 1e-4, 0).rolling(time=84).sum() / 7
    alert = xr.where(hot >= 1 - 1e-4, 2 + (dhw // 4).clip(max=5), hot > 1e-4)
    assert set(np.unique(alert.fillna(0))) == set(range(8))
    for mmm in (scale * 28.5 + zero, xr.full_like(REEF[0], 28.5)):
        with no_warning():
            found = field.xvae.degree_heating_weeks(mmm).compute()
        week = alert.fillna(99).rolling(time=7, min_periods=1).max()
        wanted = [hot, dhw, alert, week.where(week < 99)]
        np.testing.assert_allclose(found.to_array(), wanted, atol=1e-9)


def test_a_first_summers_peak_alert_counts_the_days_before_twelve_weeks_are_up():
    series = xr.full_like(REEF[:, 0, 0], 27)
    series[:83] = 30.5
    peaks = peak_stress(Field.of(series), 29, "YS")
    np.testing.assert_allclose(peaks.to_array(), [[83 * 1.5 / 7, 0], [2 + 4, 0]])


def test_missing_days_are_named_and_too_many_leave_no_figure():
    series = xr.full_like(REEF[:, 0, 0], 30)
    with pytest.warns(UserWarning, match="days are missing"):
        dhw = series.drop_isel(time=[100, *range(300, 330)]).xvae.degree_heating_weeks(29).dhw
    assert dhw.sel(time="2000-05-01") == pytest.approx(12)  # a lone day is filled in
    assert dhw.sel(time="2000-12").isnull().all()


def test_other_units_are_named():
    with pytest.raises(ValueError, match="far outside"):
        REEF.xvae.degree_heating_weeks(302)
    with pytest.raises(ValueError, match="need a temperature"):
        REEF.assign_attrs(units="m").xvae.degree_heating_weeks(29)
    with pytest.raises(ValueError, match="number, or a map"):
        REEF.xvae.degree_heating_weeks([28, 29])
