"""This is the `mhe-traffic` command. Each subcommand imports its work late, so that `--help` is quick."""

import os
import sys
from importlib import import_module
from pkgutil import iter_modules
from typing import Annotated

import typer

from mhe_traffic.cli import commands
from mhe_traffic.cli.console import say
from mhe_traffic.core.errors import InputError, MheTrafficError

app = typer.Typer(
    help="Density and speed everywhere on a highway, from a few detectors and probe vehicles.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for module in iter_modules(commands.__path__):
    command = getattr(import_module(f"{commands.__name__}.{module.name}"), module.name)
    app.command(short_help=command.__doc__.partition("\n")[0])(command)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"mhe-traffic {version('mhe-traffic')}")
        raise typer.Exit


@app.callback()
def _before_a_command(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


def main(arguments: list[str] | None = None) -> None:
    """Run the command. Exit with 0 when done, 2 for bad input or usage, and 1 for anything else."""
    try:
        app(arguments, prog_name="mhe-traffic")
    except MheTrafficError as error:
        say(f"Error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again at exit
        sys.exit(1)
