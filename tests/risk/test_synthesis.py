import numpy as np
import pytest
import xarray as xr
from statsmodels.stats.meta_analysis import combine_effects

from xvae_xr import synthesize
from xvae_xr.risk.synthesis import WITH_OUTER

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
    modelled = Z * 0.5
    np.testing.assert_allclose(ends(found, "observations"), [1.5, 1.5 - seen[0], 1.5 + seen[1]])
    np.testing.assert_allclose(ends(found, "models"), [1, 1 - modelled, 1 + modelled], 1e-6)
    np.testing.assert_allclose(ends(found, "a", which=["_outer_upper"]), 0.5 + 0.5 * Z, 1e-6)
    weight = seen.sum() ** -2 / (seen.sum() ** -2 + (2 * modelled) ** -2)
    middle = 1 + 0.5 * weight
    arms = np.sqrt(weight * seen**2 + (1 - weight) * modelled**2)
    wanted = [middle, middle - arms[0], middle + arms[1]]
    np.testing.assert_allclose(ends(found, "synthesis"), wanted, 1e-6)
    np.testing.assert_allclose(np.log(ends(found, "synthesis", "probability_ratio")), wanted, 1e-6)
    outer = ends(found, "synthesis", which=["_outer_lower"])
    np.testing.assert_allclose(outer, 1.25 - np.hypot(seen[0], modelled) / np.sqrt(2), 1e-5)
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


def stated(rows):
    """Results that have each (estimate, lower, upper) as their change, and as their ratio."""
    return [
        xr.Dataset(
            {f"probability_ratio{end}": abs(x) for end, x in zip(WITH_OUTER, row, strict=False)}
            | {f"change{end}": min(x, 99) for end, x in zip(WITH_OUTER, row, strict=False)}
        )
        for row in rows
    ]


# The wanted numbers were printed in R by `synthesis` and `infer_infinite` of rwwa, as of its commit
# 6a49352. The first inputs are those of its author's worked example, on Panama's dry year of 2023.
@pytest.mark.filterwarnings("ignore:the probability ratio of")
@pytest.mark.parametrize(
    ("key", "records", "models", "wanted"),
    [
        (
            "probability_ratio",
            [(1.011, 0.070, 18.97), (2.630, 0.885, 9.055), (8.069, 1.327, 24.98)],
            [(1.771, 0.903, 3.743), (1.832, 0.842, 3.831), (1.270, 0.628, 2.384)],
            {
                "record 1": [1.011, 0.07, 18.97, 0.0351564, 35.9245],
                "observations": [2.7787, 0.17667, 41.2032],
                "models": [1.57807, 0.770708, 3.18661],
                "synthesis": [1.63578, 0.61313, 4.27767, 0.279675, 15.022],
            },
        ),
        (
            "change",
            [(1.1, 0.2, 2.3), (1.6, 0.9, 2.6), (0.7, -0.4, 1.5)],
            [(0.5, 0.3, 0.9), (1.9, 1.2, 2.3), (1.2, 1.0, 1.5)],
            {
                "model 1": [0.5, 0.3, 0.9, -0.766288, 1.81282],
                "models": [1.17254, -0.14687, 2.47598],
                "synthesis": [1.15273, -0.137697, 2.472, -0.137793, 2.47204],
            },
        ),
        (
            "probability_ratio",
            [(4, 2, np.inf)],
            [(3, 1.5, 9), (5, 2, np.inf), (np.inf, 4, np.inf)],
            {
                "observations": [4, 2, 32],
                "models": [4.32872, 1.4611, 33.4849],
                "synthesis": [4.14124, 1.70491, 32.6463, 1.67319, 32.7363],
            },
        ),
    ],
)
def test_the_numbers_are_those_of_rwwa(key, records, models, wanted):
    study = synthesize(stated(records), stated(models))
    for source, row in wanted.items():
        np.testing.assert_allclose(ends(study, source, key, WITH_OUTER[: len(row)]), row, 2e-4)


def test_an_unbounded_ratio_is_placed_by_the_other_sources_or_refused():
    endless = [(np.inf, 2, np.inf)]
    with pytest.warns(UserWarning, match=r"of \['record 1'\] is unbounded"):
        study = synthesize(stated(endless), stated([(2, 1, 4)]))
    np.testing.assert_allclose(ends(study, "observations", "probability_ratio"), [4, 2, 32])
    assert ends(study, "record 1", "probability_ratio") == [np.inf, 2, np.inf]
    study.xvae.plot_attribution()
    with pytest.warns(UserWarning, match="is unbounded"):
        mirrored = synthesize(stated([(0, 0, 1 / 2)]), stated([(1 / 2, 1 / 4, 1)]))
    np.testing.assert_allclose(
        ends(mirrored, "observations", "probability_ratio"), [1 / 4, 1 / 32, 1 / 2]
    )
    open_ended = synthesize(stated([(9, 0, np.inf)]), stated([(2, 1, 4)]))
    np.testing.assert_allclose(ends(open_ended, "synthesis", "probability_ratio"), [2, 1, 4])
    with pytest.raises(ValueError, match="nor another source's interval places it"):
        synthesize(stated(endless), stated([(1, 0.5, 1.5)]))


def test_changes_are_converted_as_differences_and_other_input_is_refused():
    found = synthesize(result(1.0, 1, units="degC"), result(1.8, 1.8, units="degF"))
    np.testing.assert_allclose(ends(found, "models"), [1, 0, 2], atol=1e-9)
    for given, message in (([xr.Dataset()], "no result of"), ({"models": result(1, 1)}, "its own")):
        with pytest.raises(ValueError, match=message):
            synthesize([], given)
