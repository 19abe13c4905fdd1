"""The `gipca` command. Commands import the heavy libraries only when they run, so that help is quick."""

import argparse
import os
import sys
import traceback
from collections.abc import Sequence

from gipca_dask._cli import (
    convert,
    export,
    fit,
    impute,
    info,
    plot,
    ranks,
    report,
    simulate,
    transform,
    warm_up,
)
from gipca_dask._cli.signals import Interrupted, interruptible
from gipca_dask._cli.terminal import reporting_to_stderr
from gipca_dask._cli.wording import in_flags
from gipca_dask._errors import InputError, Stopped
from gipca_dask._version import __version__

DONE, FAILED, BAD_INPUT, STOPPED = 0, 1, 2, 75


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="gipca",
        description="Generalized Integrative PCA: what several sources share, what is each one's own, "
        "and the missing blocks.",
        epilog="Exit status: 0 done, 2 bad input or usage, 75 stopped (run it again to resume), 1 otherwise.",
    )
    parser.add_argument("--version", action="version", version=f"gipca-dask {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in (fit, ranks, impute, transform, export, convert, simulate, report, plot, info, warm_up):
        command.add_parser(subparsers)
    for subparser in subparsers.choices.values():
        subparser.allow_abbrev = False  # or a new flag would break the scripts that abbreviate an old one
        subparser.add_argument("--quiet", action="store_true", help="print warnings and errors, no progress")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    try:
        arguments = build_parser().parse_args(argv)
    except SystemExit as usage:
        return BAD_INPUT if usage.code else DONE
    try:
        with interruptible(), reporting_to_stderr(quiet=arguments.quiet):
            arguments.run(arguments)
            sys.stdout.flush()
    except InputError as error:
        return _end(BAD_INPUT, f"error: {in_flags(error)}")
    except Stopped as stop:
        return _end(STOPPED, str(stop))
    except Interrupted as interruption:
        if getattr(arguments, "resumable", False) or getattr(arguments, "checkpoint", None):
            return _end(STOPPED, f"Stopped by {interruption}. Run the same again to resume.")
        return _end(FAILED, f"Ended by {interruption}.")
    except KeyboardInterrupt:
        return _end(FAILED, "Interrupted.")
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again on exit
        return FAILED
    except (OSError, MemoryError) as error:
        return _end(FAILED, f"error: {str(error) or 'out of memory'}")
    except Exception:
        return _end(FAILED, f"unexpected error\n{traceback.format_exc().rstrip()}")
    return DONE


def _end(status: int, message: str) -> int:
    print(f"gipca: {message}", file=sys.stderr)
    return status
