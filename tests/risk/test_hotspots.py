import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy.special import ndtr

from tests.helpers import no_compute
from tests.risk.gaussian_fields import gaussian_law, held, largest_region


@pytest.fixture(scope="module")
def fields():
    return gaussian_law(12, 3, np.random.default_rng(0))(500).assign_attrs(units="m")


@pytest.mark.parametrize("confidence", [0.8, 0.95])
def test_both_regions_hold_in_new_fields_as_often_as_stated(confidence):
    draw = gaussian_law(24, 3, np.random.default_rng(0))
    spots = draw(10_000).xvae.hotspots(0, confidence=confidence)
    np.testing.assert_allclose(held(spots, draw(20_000).values > 0), confidence, atol=0.02)
    assert 0 < spots.inner.sum() < (spots.probability >= confidence).sum()


@pytest.mark.parametrize("means", [np.linspace(-6, 6, 1000), np.repeat([-3, 3], 500)])
def test_few_members_do_not_flatter_the_regions(means):
    """Independent cells, whose joint chance is a product."""
    values = means + np.random.default_rng(0).normal(size=(60, 100, 1000))
    spots = xr.DataArray(values, dims=["time", "member", "site"]).xvae.hotspots(0)
    inner = np.where(spots.inner, ndtr(means), 1).prod(axis=1)
    outer = np.where(spots.outer, 1, ndtr(-means)).prod(axis=1)
    np.testing.assert_allclose([inner.mean(), outer.mean()], 0.95, atol=0.015)


@pytest.mark.parametrize(("reach", "relief"), [(1, 0), (3, 0), (10, 0), (1, 0.3), (3, 1)])
def test_the_inner_region_is_within_a_cell_of_the_largest(reach, relief):
    fields = gaussian_law(4, reach, np.random.default_rng(0), relief)(2000)
    inner = fields.xvae.hotspots(0).inner
    assert 0 <= largest_region(fields.values > 0, 0.95) - inner.sum() <= 1


def test_cells_that_miss_together_beat_likelier_ones_that_miss_apart():
    values = np.ones((1000, 9))
    values[:45, :6] = 0
    for cell in (6, 7, 8):
        values[100 * cell :][:20, cell] = 0
    inner = xr.DataArray(values, dims=["member", "site"]).xvae.hotspots(0.5).inner
    assert inner.values.tolist() == [True] * 6 + [False] * 3


def test_land_is_in_no_region_and_a_gap_counts_neither_way(fields):
    gappy = fields.where(np.random.default_rng(1).random(fields.shape) > 0.2).where(fields.x > 1)
    spots = gappy.chunk(member=99, x=2).xvae.hotspots(0).compute()
    np.testing.assert_array_equal(spots.probability, gappy.xvae.exceedance_probability(0))
    assert not (spots.inner | spots.outer)[:, :2].any()
    assert spots.inner.any()
    assert ((gappy <= 0) & spots.inner).any(["y", "x"]).mean() <= 0.05
    assert ((gappy > 0) & ~spots.outer).any(["y", "x"]).mean() <= 0.05
    empty = gappy.isel(x=[0, 1]).xvae.hotspots(0)
    assert empty.probability.isnull().all()
    assert not empty.outer.any()


def test_the_outer_region_holds_the_inner_at_any_confidence(fields):
    spots = fields.xvae.hotspots(0, confidence=0.3).isel(y=6)
    lone = xr.DataArray(np.arange(100.0), dims="member").xvae.hotspots(49.5, confidence=0.3)
    assert (spots.outer >= spots.inner).all()
    assert lone.inner & lone.outer


def test_the_lower_tail_swaps_the_regions(fields):
    upper, lower = (fields.xvae.hotspots(0, tail=tail) for tail in ("upper", "lower"))
    np.testing.assert_array_equal(lower.inner, ~upper.outer)
    np.testing.assert_array_equal(lower.outer, ~upper.inner)


def test_each_threshold_and_time_has_its_own_regions(fields):
    steps = xr.concat([fields, fields + 1], "time").assign_attrs(fields.attrs)
    spots = steps.xvae.hotspots(["0 cm", "100 cm"])
    level = xr.ones_like(fields[0].drop_attrs())
    for time, threshold, alone in ((0, 0, 0), (1, 1, 0), (0, 1, level)):
        part = spots.isel(time=time, threshold=threshold, drop=True)
        xr.testing.assert_equal(part, fields.xvae.hotspots(alone))


def test_a_joint_event_needs_every_variable(fields):
    both = xr.Dataset({"heat": fields, "rain": fields.x + 0 * fields})
    spots = both.xvae.hotspots({"heat": -2, "rain": 5.5}, tail={"rain": "lower"})
    assert spots.inner.any()
    assert not spots.outer[:, 6:].any()
    assert min(held(spots, ((fields > -2) & (fields.x < 5.5)).values)) >= 0.95


def test_a_lazy_ensemble_is_drawn_once_and_only_when_asked(fields):
    drawn = []

    def draw(block_id):
        drawn.append(block_id)
        return fields.values[100 * block_id[0] :][:100]

    values = da.map_blocks(draw, chunks=((100,) * 5, 12, 12), meta=np.empty((0, 0, 0), "f4"))
    with no_compute():
        spots = fields.copy(data=values).xvae.hotspots(0)
    xr.testing.assert_equal(spots.compute(), fields.xvae.hotspots(0))
    assert len(drawn) == 5


def test_one_place_is_inner_by_its_own_chance(fields):
    for place, inner in (({"y": 6, "x": 6}, True), ({"y": 0, "x": 0}, False)):
        assert fields.sel(place).chunk(member=99).xvae.hotspots(0).inner.compute() == inner


def test_the_map_shows_both_regions_and_the_land(fields):
    spots = fields.where(fields.x > 0).xvae.hotspots(0)
    artist = spots.xvae.plot_map()
    wanted = np.where(spots.x > 0, np.select([spots.inner, spots.outer], [2, 1]), np.nan)
    np.testing.assert_array_equal(artist.get_array().filled(np.nan), wanted)
    assert artist.colorbar.ax.get_ylabel().startswith("Hotspots above 0 m (95% confidence)")
    chances = spots.xvae.plot_map(variable="probability").get_array()
    np.testing.assert_array_equal(chances.filled(np.nan), spots.probability)


def test_a_confidence_that_cannot_be_had_is_named(fields):
    with pytest.raises(ValueError, match="`confidence` must be between 0 and 1"):
        fields.xvae.hotspots(0, confidence=95)
    with pytest.warns(UserWarning, match="18 members are too few"):
        few = fields[:18].xvae.hotspots([-99, 99])
    assert not few.inner.any()  # though all 18 pass the first threshold, and none the second
    assert few.outer.all()
    hours = np.r_[np.arange(250), 250 + 24 * np.arange(250)].astype("m8[h]")
    uneven = fields.rename(member="time").assign_coords(time=np.datetime64("2001", "ns") + hours)
    with pytest.raises(ValueError, match="evenly spaced steps"):
        uneven.xvae.hotspots(0)
