"""The `xvae` command: every failure is one line."""

import contextlib
import re
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from tqdm.auto import tqdm

from xvae_xr._util import checks
from xvae_xr._util.interrupts import handled, no_partial_fits
from xvae_xr.cli import arguments, fitting, heatwaves, info, projecting
from xvae_xr.cli.folder import results_folder

_JOBS = {"demo": fitting, "fit": fitting, "project": projecting, "heatwaves": heatwaves}
# Messages name the keywords of the Python functions. These rewrite them as the command's flags.
_FLAGS = {
    r"dayfirst=True or dayfirst=False": "--dayfirst or --monthfirst",
    r"wide=True": "--wide",
    r"wide=False": "--no-wide",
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
        warnings.filterwarnings("ignore", "numpy.ndarray size changed")  # harmless, says NumPy
        try:
            with handled(signal.default_int_handler, signal.SIGTERM), no_partial_fits():
                _run(args)
        except KeyboardInterrupt:
            _say("error", "interrupted")
            return 130
        except Exception as error:
            if args.traceback:
                raise
            cause = re.sub(r"^\[Errno \d+\] ", "", str(error)) or type(error).__name__
            _say("error", " ".join([cause, *getattr(error, "__notes__", ())]))
            return 1
    return 0


def _run(args: Namespace) -> None:
    """Run the subcommand, with its output folder and any cluster open."""
    if args.command == "info":
        info.run(args)
        return
    if "members" in args:
        checks.whole("--members", args.members, 1)
    job = _JOBS[args.command]
    with results_folder(args, job.names) as folder, _cluster(args):
        job.run(args, folder)


def _say(kind: str, message: str) -> None:
    """Print a warning or an error as one line on stderr, with keywords rewritten as flags."""
    message = " ".join(message.split())
    for keyword, flag in _FLAGS.items():
        message = re.sub(keyword, flag, message)
    line = f"xvae: {kind}: {''.join(filter(str.isprintable, message))}"
    tqdm.write(line, file=sys.stderr)  # clear of any progress bar


def _cluster(args: Namespace) -> Any:
    """Connect to the dask cluster that --scheduler names, or return a context that does nothing."""
    if args.scheduler is None:
        return contextlib.nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("--scheduler needs dask.distributed: pip install distributed") from None
    return Client(args.scheduler, timeout=10)
