import re
import subprocess
import sys
import tomllib

import yaml
from threadpoolctl import threadpool_info, threadpool_limits

from tests.helpers import ROOT
from xvae_xr._util.parallel import one_thread

IMPORT = """
import os, sys, warnings, random
import numpy, xarray

def state():
    seeds = numpy.random.get_state()[1].tolist(), random.getstate()
    options = dict(xarray.get_options()), numpy.geterr()
    return repr([warnings.filters, options, seeds, os.environ])

before = state()
import xvae_xr
assert state() == before
xvae_xr.open_model("tests/fixtures/v9/swell.nc").parameters
print(*sorted({"torch", "cartopy", "matplotlib"} & set(sys.modules)))
"""


def in_a_new_process(program):
    command = [sys.executable, "-c", program]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)


def test_the_version_heads_the_changelog():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    headings = [x for x in (ROOT / "CHANGELOG.md").read_text().splitlines() if x.startswith("## ")]
    assert headings[0] == f"## {version}"


def test_importing_changes_nothing_and_loads_nothing_heavy():
    done = in_a_new_process(IMPORT)
    assert (done.returncode, done.stdout.strip()) == (0, ""), done.stderr


def test_fitting_margins_in_memory_does_not_load_distributed():
    program = """
import sys, numpy, xarray, xvae_xr
maxima = numpy.random.default_rng(0).gumbel(size=(40, 3, 3))
xarray.DataArray(maxima, dims=("time", "y", "x")).xvae.fit_gev()
print("distributed" in sys.modules)
"""
    done = in_a_new_process(program)
    assert done.stdout.strip() == "False", done.stderr


def test_the_conda_environment_agrees_with_pyproject():
    wanted = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    listed = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    names = {
        "pytorch": "torch",
        "cf_xarray": "cf-xarray",
        "dask-core": "dask",
        "matplotlib-base": "matplotlib",
    }
    found = {
        re.sub(r"^[\w-]+", lambda m: names.get(m[0], m[0]), x) for x in listed if isinstance(x, str)
    }
    assert found == {
        "pip",
        f"python{wanted['requires-python']}",
        *map(str.lower, wanted["dependencies"]),
        *wanted["optional-dependencies"]["gis"],
    }


def test_blas_has_one_thread_inside_tasks_and_its_own_number_after():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before, first, second = counts(), one_thread(), one_thread()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        inside = counts()
        second.__exit__(None, None, None)
        assert inside <= {1}
        assert counts() == before
