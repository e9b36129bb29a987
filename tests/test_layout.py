"""Imports point one way, counting those inside functions and those for types alone."""

import ast
import graphlib
import re

from tests.helpers import ROOT

PACKAGE = ROOT / "xvae_xr"
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}
# The first column of the table in the contributing guide, from the top layer down.
_GUIDE = (ROOT / "docs" / "contributing.md").read_text().split("## Layout")[1].split("\n##")[0]
LAYERS = [
    "xvae_xr." + name.removesuffix(".py").strip("/").replace("/", ".")
    for name in re.findall(r"^\| `(.+?)` \|", _GUIDE, re.M)
]


def imports(module):
    found = set()
    for node in ast.walk(ast.parse(FILES[module].read_text())):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in FILES else node.module for name in names}
    return found


def layer(module):
    holders = [name for name in LAYERS if f"{module}.".startswith(f"{name}.")]
    assert holders, f"docs/contributing.md gives {module} no layer"
    return LAYERS.index(max(holders, key=len))


def test_there_is_no_circle():
    graph = {module: imports(module) & set(FILES) for module in FILES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(FILES)


def test_imports_point_down_the_table_of_layers():
    for module in set(FILES) - {"xvae_xr", "xvae_xr.__main__"}:
        for imported in imports(module) & set(FILES):
            if imported == "xvae_xr":
                assert module.startswith("xvae_xr.cli"), module
            else:
                assert layer(imported) >= layer(module), f"{module} imports {imported}"


def test_the_dependence_knows_nothing_of_labels():
    for module in (name for name in FILES if name.startswith("xvae_xr.dependence")):
        labelled = ("xarray", "dask", "pandas", "xvae_xr.domain")
        assert not [name for name in imports(module) if name.startswith(labelled)], module


def test_the_top_level_is_public_and_no_folder_is_crowded():
    public = {"__init__", "__main__", "accessor", "emulator", "process"}
    assert {path.stem for path in PACKAGE.glob("*.py")} == public
    for folder in {path.parent for path in FILES.values()}:
        assert len(list(folder.glob("*.py"))) <= 13, folder
