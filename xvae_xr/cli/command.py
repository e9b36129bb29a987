"""The `xvae` command: every failure is one line."""

import argparse
import contextlib
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from tqdm.auto import tqdm

from xvae_xr.cli import arguments, fitting, heatwaves, info, projecting

_JOBS = {
    "demo": fitting,
    "fit": fitting,
    "project": projecting,
    "heatwaves": heatwaves,
    "info": info,
}
# Errors name Python's keywords, and these are their flags.
_FLAGS = {
    r"dayfirst=True or dayfirst=False": "--dayfirst or --monthfirst",
    r"with (time|site)=": r"with --\1-column",
    r"\b(variable|decimal|missing|separator|encoding|sheet|units)=(?=['.\s]|$)": r"--\1 ",
    r"covariates=\{'(.*?)': \.\.\.\}": r"--covariate \1=...",
    r"Attach them with assign_coords\.": "For a table, give them with --positions.",
    r"Pass the observed one, as from .*": "Give the observed one with --climatology.",
    r" \.$": ".",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    args = arguments.parser().parse_args(argv)
    args.warnings = []

    def note(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in args.warnings:
            args.warnings.append(str(message))
            _say("warning", str(message))

    with warnings.catch_warnings():
        warnings.showwarning = note
        try:
            with _cluster(args):
                _JOBS[args.command].run(args)
        except KeyboardInterrupt:
            _say("error", "interrupted")
            return 130
        except Exception as error:
            if args.traceback:
                raise
            _say("error", str(error) or type(error).__name__)
            return 1
    return 0


def _say(kind: str, message: str) -> None:
    message = " ".join(message.split())
    for keyword, flag in _FLAGS.items():
        message = re.sub(keyword, flag, message)
    line = f"xvae: {kind}: {''.join(filter(str.isprintable, message))}"
    tqdm.write(line, file=sys.stderr)  # clear of any progress bar


def _cluster(args: argparse.Namespace) -> Any:
    if getattr(args, "scheduler", None) is None:
        return contextlib.nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("--scheduler needs dask.distributed: pip install distributed") from None
    return Client(args.scheduler, timeout=10)
