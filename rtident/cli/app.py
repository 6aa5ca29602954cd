"""The command line. Each command imports what it needs itself, so that `--help` is instant."""

import gc
import json
import os
import sys
from typing import Annotated

import typer

from rtident.cli import file_commands, model_commands, remote_commands, rig_commands
from rtident.cli.options import EXIT_INTERRUPTED
from rtident.cli.text import Results

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
for _command in (
    rig_commands.demo,
    rig_commands.init,
    rig_commands.doctor,
    rig_commands.run,
    remote_commands.dashboard,
    remote_commands.send,
    file_commands.inspect,
    file_commands.fit,
    file_commands.report,
    model_commands.predict,
    model_commands.compensate,
    model_commands.export,
    file_commands.reproduce,
):
    app.command()(_command)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        Results.write(f"rtident {version('rtident')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    """Identify piezoelectric actuators in real time. Exit status: 0 done, 2 bad input, 3 rig fault."""


def main() -> None:
    # Nothing here gains from BLAS threads, and starting them slows every start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")  # a Windows pipe may lack the user's letters
    sys.setswitchinterval(0.001)  # or drawing the live view would keep the sampling thread waiting
    gc.set_threshold(20_000)  # collecting garbage would otherwise take a sixth of the start-up
    try:
        app(prog_name="rtident")
    except SystemExit as ending:
        if ending.code and "--json" in sys.argv and not Results.written:  # typer ended it, not a command
            problem = (
                "interrupted" if ending.code == EXIT_INTERRUPTED else "bad arguments; see standard error"
            )
            Results.write(json.dumps({"error": problem}))
        raise
    finally:
        gc.freeze()  # and most of the exit
