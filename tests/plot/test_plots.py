import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from cartopy.io import Downloader

from tests.helpers import quick_fit
from xvae_xr.plot.dynamics import plot_patterns
from xvae_xr.plot.style import label

NASTY = r"<script>alert(1)</script> $\oops{$"


@pytest.fixture(autouse=True)
def offline_and_tidy(monkeypatch):
    def refuse(*args):
        raise AssertionError("a plot tried to download")

    monkeypatch.setattr(Downloader, "_urlopen", refuse)
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.fixture(scope="module")
def scores(model):
    return model.validate(n=2)


def test_a_label_keeps_a_number_beside_its_unit():
    heat = xr.DataArray(1.0, attrs={"long_name": "heat above 18 °C", "units": "degC day"})
    assert label(heat, 14) == "Heat above\n18 °C\n[°C days]"
    assert label(heat) == "Heat above 18 °C [°C days]"


def test_a_map_shows_the_values_with_units(daily):
    field = daily.sst[0]
    artist = field.sortby("lat", False).T.xvae.plot_map()
    np.testing.assert_array_equal(artist.get_array().filled(np.nan), field)
    assert artist.colorbar.ax.get_ylabel().endswith("[°C]")
    assert artist.axes.get_title() == "2001-01"


def test_a_map_is_titled_with_the_block_that_it_shows(daily):
    for freq, title in (("YS", "2002"), ("MS", "2001-02")):
        assert daily.xvae.block_maxima(freq)[1].xvae.plot_map().axes.get_title() == title
    assert daily.sst[1].xvae.plot_map().axes.get_title() == "2001-01-02"


def test_months_that_lie_years_apart_keep_their_titles(model):
    months = ["2002-09", "2010-09"]
    for panels in (model.emulate(1, time=months).xvae.plot_map(), model.plot.fields(months)):
        assert panels.axs[0, 0].get_title().startswith("2002-09")
    yearly = model.observed()[:24].resample(time="YS").max()
    assert yearly.xvae.plot_map().axs[0, 0].get_title() == "2001"


def test_ax_projection_and_censoring_are_honoured(daily):
    field = daily.sst[0]
    assert isinstance(
        field.xvae.plot_map(projection=ccrs.Mercator()).axes.projection, ccrs.Mercator
    )
    for options in ({}, {"projection": ccrs.Orthographic(149, -42)}):
        ax = plt.figure().add_subplot(**options)
        artist = field.xvae.plot_map(ax=ax, censor=18.0)
        assert (artist.axes, artist.norm.vmin) == (ax, 18.0)


def test_no_smear_across_the_date_line(daily):
    field = daily.sst[0].assign_coords(lon=(daily.lon + 31 + 180) % 360 - 180).sortby("lon")
    artist = field.xvae.plot_map()
    np.testing.assert_array_equal(artist.get_array().filled(np.nan), daily.sst[0])
    assert np.ptp(artist.axes.get_xlim()) == pytest.approx(2.5, abs=0.01)


def test_the_reference_is_marked(model):
    ax = model.observed().xvae.chi({"lat": -42, "lon": 149}).xvae.plot_map().axes
    x, y = ax.lines[0].get_xydata()[0]
    assert ccrs.PlateCarree().transform_point(x, y, ax.projection) == pytest.approx((149, -42))


def test_facets_share_one_scale(model):
    drawn = model.emulate(2, time=["2003-01", "2003-07", "2004-01"], seed=0)
    facets = drawn.xvae.plot_map(row="member", col="time")
    assert facets.axs.shape == (2, 3)
    assert facets.axs[1, 1].get_title() == "member 1, 2003-07"
    assert facets.cbar.norm.vmax == drawn.max()
    with pytest.raises(ValueError, match="Select or average"):
        model.observed().xvae.plot_map()


def test_flags_points_and_planes(model, truth):
    ticks = model.margins.xvae.plot_map(variable="status").colorbar.ax.get_yticklabels()
    assert ticks[1].get_text() == "no data"
    np.testing.assert_array_equal(truth.field[0].xvae.plot_map().get_array(), truth.field[0])


def test_model_figures_draw_the_scores(model, scores):
    np.testing.assert_allclose(
        model.plot.are(scores).lines[1].get_ydata(), scores.are.sel(source="emulated")
    )
    np.testing.assert_allclose(model.plot.chi(scores).lines[0].get_ydata(), scores.chi[0, 0])
    np.testing.assert_allclose(model.plot.qq(scores).lines[2].get_ydata(), scores.qq[2])
    np.testing.assert_allclose(model.plot.history().lines[0].get_ydata(), model.history.elbo)
    assert len(model.plot.knots().get_offsets()) == model.parameters.sizes["knot"]
    assert model.plot.tilting().lines[0].get_xdata()[0] == 2001
    assert model.plot.fields(["2003-01", "2004-01"], n=1).axs.shape == (2, 2)
    assert len(model.plot.margins().axes) == 4
    assert len(model.plot.summary(scores).axes) == 9


def test_chosen_ticks_keep_the_names_of_their_flags(model):
    artist = model.margins.status.xvae.plot_map(cbar_kwargs={"ticks": [1]})
    assert [tick.get_text() for tick in artist.colorbar.ax.get_yticklabels()] == ["no data"]


def test_the_titles_of_four_patterns_with_periods_do_not_overlap(model):
    dynamics = model.dynamics.assign(period=lambda x: x.period.copy(data=0 * x.pattern + 12))
    figure = plot_patterns(dynamics, None)
    figure.canvas.draw()
    boxes = [ax.title.get_window_extent() for ax in figure.axes if ax.get_title()]
    assert len(boxes) == 4
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * 4


def test_a_band_over_one_year_is_labelled_by_month(model):
    months = model.simulate(20, time=slice("2005-01", "2005-12"), seed=0).mean(["lat", "lon"])
    ax = months.xvae.plot_band()
    assert ax.get_xlabel() == "Month"
    assert "2005-03" in [tick.get_text() for tick in ax.get_xticklabels()]


def test_planar_models_have_a_summary(max_id_model):
    assert max_id_model.plot.summary().axes[0].get_xlabel() == "x"


def test_risk_curves(model):
    regions = {"_south": {"lat": (-43, -42)}, NASTY: {"lat": (-42, -40)}}
    drawn = model.simulate(300, time="2005-02", seed=0).compute()
    ax = drawn.xvae.exceedance_area(float(drawn.median()), regions=regions).xvae.plot_density()
    assert ax.get_legend().get_texts()[0].get_text().startswith("_south")
    assert 0.3 < np.trapezoid(*ax.lines[0].get_xydata().T[::-1]) <= 1.01
    levels = drawn.xvae.threshold_for_area([1000, 5000, 9000], regions=regions)
    np.testing.assert_allclose(
        levels.xvae.plot_band().lines[0].get_ydata(), levels[:, 0, :, 0].median("member")
    )
    years = model.simulate(
        50, time=[f"{year}-02" for year in range(2001, 2013)]
    ).xvae.threshold_for_area(5000)
    assert years.xvae.plot_band().lines[0].get_xdata().tolist() == list(range(2001, 2013))


def test_users_text_stays_text(maxima):
    model = quick_fit(
        maxima.rename(NASTY).assign_attrs(long_name=NASTY, units=NASTY), knots=3, max_steps=2
    )
    assert "<script>" not in model._repr_html_()
    assert "&lt;script&gt;" in model._repr_html_()
    model.plot.summary()
    labelled = xr.concat([maxima[0]] * 2, xr.DataArray([NASTY, "b"], dims="run", name="run"))
    assert r"\$" in labelled.xvae.plot_map(title=NASTY).axs[0, 0].get_title()


def test_curves_of_one_month_are_titled_with_it(model):
    new = model.simulate(50, time=["2009-02", "2010-02"], seed=0)
    levels = new.xvae.threshold_for_area([1e3, 5e3]).compute().isel(time=1)
    assert levels.xvae.plot_band().get_title() == "2010-02, 95% bands"
    assert levels.isel(area=0).xvae.plot_density().get_title() == "2010-02, 1000 km²"


def test_a_risk_that_was_saved_is_drawn_with_its_chance(tmp_path):
    ends = {"": 0, "_lower": -0.05, "_upper": 0.05}
    risk = xr.Dataset(
        {f"return_level{end}": ("period", np.array([1.0, 3.0]) + x) for end, x in ends.items()}
        | {f"probability{end}": ("value", [0.2 + x]) for end, x in ends.items()},
        {"period": [2, 100], "value": [2.0]},
        {"level": 0.95, "years": 2},
    )
    risk.to_netcdf(tmp_path / "risk.nc")
    ax = xr.load_dataset(tmp_path / "risk.nc").xvae.plot_risk()
    assert [text.get_text() for text in ax.texts] == ["chance 20% (15% to 25%) in 2 years"]
