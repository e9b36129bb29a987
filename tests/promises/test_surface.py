"""A program written against any release keeps working: its imports, its calls and its flags."""

import json
import pkgutil
import typing

import pytest

from tests.helpers import ROOT
from tests.promises import surface
from xvae_xr.cli.arguments import parser

# Defaults that were changed since, each with its upgrade step in the changelog.
GEV_DEFAULTS = {"harmonics": "'auto'", "covariates": "'auto'"}
NEW_DEFAULTS = {
    "fit_gev": GEV_DEFAULTS,
    "goodness_of_fit": GEV_DEFAULTS,
    "return_level": GEV_DEFAULTS,
    "fit": {"min_coverage": "None"},
}
# Only the package makes these, so their constructors are no part of the promise.
MADE_BY_US = ("Emulator", "ModelPlots")
# Spellings that a release took and that were withdrawn on purpose, each with its replacement, which
# the changelog gives as the upgrade step. A prefix is now refused wherever two flags share it.
WITHDRAWN_SPELLINGS = {
    "demo --reference sea.nc": "demo --reference-files sea.nc",
    "demo --ref -42 150": "demo --reference -42 150",
    "demo --tim 2016 --tr": "demo --time 2016 --traceback",
    "project fit -o out --time 2030 --a x.nc": "project fit -o out --time 2030 --after x.nc",
}
# Methods that lost a `seed`, which had no effect. The changelog gives the upgrade step.
WITHOUT_SEED = (".chi_by_distance", ".are", ".extremal_coefficient")
RELEASES = sorted((ROOT / "tests" / "fixtures").glob("v*/surface.json"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.parent.name)
def released(request):
    return json.loads(request.param.read_text())


def test_every_released_call_still_binds(released):
    for path, old in released["signatures"].items():
        new = surface.parameters(path)
        if path.endswith(MADE_BY_US):
            continue
        if old is None:
            assert new is None, f"{path} is no longer a property"
            continue
        if path.endswith(WITHOUT_SEED):
            old = [item for item in old if not item.startswith("seed ")]
        defaults = NEW_DEFAULTS.get(path.rpartition(".")[2], {})
        parts = (item.split(" ", 2) for item in old)
        old = [f"{name} {kind} {defaults.get(name, default)}" for name, kind, default in parts]
        # An argument that was required may have gained a default.
        required = {item.removesuffix("required") for item in old if item.endswith(" required")}
        new = [next((x + "required" for x in required if item.startswith(x)), item) for item in new]
        new = [item for item in new if " var_keyword" not in item or item in old]
        positional = [item for item in old if " positional" in item]
        assert new[: len(positional)] == positional, path
        assert set(old) <= set(new), path
        assert not [item for item in set(new) - set(old) if item.endswith(" required")], path


def test_every_released_flag_still_parses(released):
    current = surface.flags()
    for flag, old in released["flags"].items():
        new = current[flag]
        assert (new["values"], new["default"]) == (old["values"], old["default"]), flag
        assert not new["choices"] or set(old["choices"] or [None]) <= set(new["choices"]), flag
    commands = {flag.split()[0] for flag in released["flags"]}
    for flag, new in current.items():
        if new["required"] and flag.split()[0] in commands:
            assert released["flags"][flag]["required"], flag


@pytest.mark.parametrize(("withdrawn", "replacement"), WITHDRAWN_SPELLINGS.items())
def test_a_withdrawn_spelling_is_refused_and_its_replacement_parses(withdrawn, replacement):
    with pytest.raises(SystemExit, match="2"):
        parser().parse_args(withdrawn.split())
    parser().parse_args(replacement.split())


def test_public_functions_have_named_types_a_reference_and_an_example():
    for path in set(surface.signatures()) - {*surface.CLASSES, "xvae_xr.cli.main"}:
        function = pkgutil.resolve_name(path)
        function = getattr(function, "fget", function)
        assert "References:" in function.__doc__, path
        assert ">>>" in function.__doc__, path
        assert not {"Any", typing.Any} & {*function.__annotations__.values()}, path
