"""The public surface as plain data: `python -m tests.promises.surface` prints it as JSON."""

import argparse
import inspect
import json
import pkgutil
from unittest import mock

CLASSES = (
    "xvae_xr.accessor.XvaeAccessor",
    "xvae_xr.Emulator",
    "xvae_xr.emulator.Emulator",
    "xvae_xr.MaxIdProcess",
    "xvae_xr.process.MaxIdProcess",
    "xvae_xr.plot.model.ModelPlots",
)
FUNCTIONS = (
    "xvae_xr.open_model",
    "xvae_xr.open_table",
    "xvae_xr.synthesize",
    "xvae_xr.emulator.open_model",
    "xvae_xr.synthetic.paper_model",
    "xvae_xr.synthetic.paper.paper_model",
    "xvae_xr.synthetic.sst",
    "xvae_xr.synthetic.archive.sst",
    "xvae_xr.cli.main",
)


def parameters(path):
    """Each parameter as "name kind default"; None for a property."""
    found = pkgutil.resolve_name(path)
    if isinstance(found, property):
        return None
    return [
        f"{p.name} {p.kind.name.lower()} {'required' if p.default is p.empty else repr(p.default)}"
        for p in inspect.signature(found).parameters.values()
    ]


def signatures():
    members = [
        f"{path}.{name}"
        for path in CLASSES
        for name in vars(pkgutil.resolve_name(path))
        if not name.startswith("_")
    ]
    return {path: parameters(path) for path in (*FUNCTIONS, *CLASSES, *members)}


def flags():
    """What each spelling of each command's arguments takes."""
    from xvae_xr.cli import main

    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        parse.side_effect = SystemExit
        try:
            main([])
        except SystemExit:
            parser = parse.call_args.args[0]
    commands = next(action for action in parser._actions if action.dest == "command").choices
    return {
        f"{command} {flag}": {
            "values": action.nargs,
            "default": str(action.default),
            "required": action.required,
            "choices": list(action.choices or ()),
        }
        for command, part in {"xvae": parser, **commands}.items()
        for action in part._actions
        for flag in action.option_strings or [action.dest]
    }


if __name__ == "__main__":
    print(json.dumps({"signatures": signatures(), "flags": flags()}, indent=1))
