import numpy as np
import pytest
import xarray as xr
from statsmodels.stats.meta_analysis import combine_effects

from xvae_xr import synthesize

Z = 1.959964


def result(middle, below, above=None, units="K"):
    ends = {"": middle, "_lower": middle - below, "_upper": middle + (above or below)}
    return xr.Dataset(
        {f"probability_ratio{end}": np.exp(x) for end, x in ends.items()}
        | {f"change{end}": ((), x, {"units": units}) for end, x in ends.items()}
    )


def ends(found, source, key="change", which=("", "_lower", "_upper")):
    return [float(found[key + end].sel(source=source)) for end in which]


def test_a_worked_example(tmp_path):
    """Equal errors of 0.3 and a scatter of 0.5 leave a model error of 0.4."""
    records = [result(1.0, 1, 2), result(2.0, 2, 3)]
    models = {name: result(x, 0.3 * Z) for name, x in zip("abc", (0.5, 1, 1.5), strict=True)}
    found = synthesize(records, models)
    seen = np.sqrt(np.array([1.5, 2.5]) ** 2 + Z**2 / 2)
    modelled = Z * np.sqrt(0.3**2 / 3 + 0.4**2)
    np.testing.assert_allclose(ends(found, "observations"), [1.5, 1.5 - seen[0], 1.5 + seen[1]])
    np.testing.assert_allclose(ends(found, "models"), [1, 1 - modelled, 1 + modelled], 1e-6)
    np.testing.assert_allclose(ends(found, "a", which=["_outer_upper"]), 0.5 + 0.5 * Z, 1e-6)
    weight = seen.sum() ** -2 / (seen.sum() ** -2 + (2 * modelled) ** -2)
    middle, arms = 1 + 0.5 * weight, np.hypot(weight * seen, (1 - weight) * modelled)
    wanted = [middle, middle - arms[0], middle + arms[1]]
    np.testing.assert_allclose(ends(found, "synthesis"), wanted, 1e-6)
    np.testing.assert_allclose(np.log(ends(found, "synthesis", "probability_ratio")), wanted, 1e-6)
    outer = ends(found, "synthesis", which=["_outer_lower"])
    np.testing.assert_allclose(outer, 1.25 - np.hypot(seen[0], modelled) / 2, 1e-5)
    found.to_netcdf(tmp_path / "synthesis.nc")
    ax = found.xvae.plot_attribution()
    assert [x.get_text() for x in ax.get_yticklabels()] == found.source.values.tolist()


@pytest.mark.parametrize("scatter", [0.01, 1])
def test_the_model_error_is_paule_and_mandels(scatter):
    middles, errors = scatter * np.array([0.2, 1.9, 0.9, -0.4]), np.array([0.2, 0.5, 0.3, 0.25])
    found = synthesize([], [result(x, Z * e) for x, e in zip(middles, errors, strict=True)])
    peer = combine_effects(middles, errors**2, method_re="pm")
    outer = ends(found, "model 1", which=["_outer_upper"])[0] - middles[0]
    assert (outer / Z) ** 2 - errors[0] ** 2 == pytest.approx(peer.tau2, abs=1e-4)
    assert ends(found, "synthesis")[0] == pytest.approx(peer.mean_effect_re, abs=1e-4)
    assert "observations" not in found.source


def test_unbounded_ratios_are_mirrored_or_left_out_with_a_warning():
    seen = result(2.0, 1).assign(probability_ratio_upper=np.inf)
    endless = seen.assign(probability_ratio=np.inf)
    with pytest.warns(UserWarning, match="'record 1'. has an unb|'model 2'. is infinite") as said:
        found = synthesize(seen, [result(1.0, 1), endless])
    assert len(said) == 2
    assert np.log(ends(found, "synthesis", "probability_ratio")[0]) == pytest.approx(1.5)
    assert ends(found, "model 2", "probability_ratio") == [np.inf, np.e, np.inf]
    found.xvae.plot_attribution()


def test_changes_are_converted_as_differences_and_other_input_is_refused():
    found = synthesize(result(1.0, 1, units="degC"), result(1.8, 1.8, units="degF"))
    np.testing.assert_allclose(ends(found, "models"), [1, 0, 2], atol=1e-9)
    for given, message in (([xr.Dataset()], "no result of"), ({"models": result(1, 1)}, "its own")):
        with pytest.raises(ValueError, match=message):
            synthesize([], given)
