"""Programs written against a release still give results of the same form, and like values.

A better estimator may move a forecast, but by less than the release's own uncertainty.
"""

import json

import numpy as np
import pytest

from tests.promises import programs

# Parameters of the daily law that the spline replaced; the changelog has the upgrade step.
WITHDRAWN = tuple(
    f"predictive_margins.nc {name}" for name in ("skew", "tail", "pareto_scale", "pareto_shape")
)
RELEASED = {
    f"{path.parent.name}: {name}": (name, result)
    for path in sorted(programs.FIXTURES.glob("v*/programs.json"))
    for name, result in json.loads(path.read_text(encoding="utf-8")).items()
}


@pytest.mark.parametrize("key", RELEASED)
def test_a_released_program_gives_what_it_gave(key):
    name, old = RELEASED[key]
    new = programs.run(name)
    outline = {key: x for key, x in old["outline"].items() if not key.endswith(WITHDRAWN)}
    assert outline.items() <= new["outline"].items()
    assert old.get("exact", {}).items() <= new.get("exact", {}).items()
    if "middle" in old:
        assert np.mean(np.abs(np.subtract(new["middle"], old["middle"])) / old["spread"]) < 0.5
        assert 2 / 3 < np.mean(np.divide(new["spread"], old["spread"])) < 3 / 2
    if "between" in old:
        assert old["between"][0] < new["estimate"] < old["between"][1]
