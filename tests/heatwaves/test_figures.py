import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_hex

from tests.heatwaves.test_events import FLAT
from tests.helpers import days, plain_sst

FIELD = (0 * plain_sst(days(2000, 2000))).drop_attrs().rename("anomaly") + 0.1
FIELD[50:70] += 2.4
FIELD[100:103] += 4  # too short for an event


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def test_only_events_are_shaded_up_to_their_category():
    ax = FIELD[:, 0, 0].xvae.plot_heatwaves(FLAT, time=slice("2000-02", "2000-06"))
    assert [text.get_text() for text in ax.get_legend().get_texts()][3:] == [
        "its multiples",
        "moderate",
        "strong",
    ]
    for shade, level in zip(ax.collections, (1, 2), strict=True):
        x, y = np.concatenate([path.vertices for path in shade.get_paths()]).T
        np.testing.assert_allclose([y.min(), y.max()], [level, 2.5])
        assert 49 < 366 * (x.min() - 2000) < 366 * (x.max() - 2000) < 70
    with pytest.raises(ValueError, match="one series"):
        FIELD.xvae.plot_heatwaves(FLAT)


def test_maps_name_their_classes():
    category = FIELD.xvae.heatwaves(FLAT).category[60].xvae.plot_map()
    assert category.colorbar.ax.get_yticklabels()[2].get_text() == "strong"
    alert = FIELD.xvae.degree_heating_weeks(1.0).alert[101].xvae.plot_map()
    assert alert.colorbar.ax.get_yticklabels()[3].get_text() == "alert level 1"
    assert to_hex(alert.cmap(alert.norm(3))) == "#f00000"
