"""This is the `mhe-traffic` command. Each subcommand imports its work late, so that `--help` is quick."""

import signal
import sys
from importlib import import_module
from pkgutil import iter_modules
from typing import Annotated, NoReturn

import typer

from mhe_traffic.cli import commands
from mhe_traffic.cli.console import say, show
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

        show(f"mhe-traffic {version('mhe-traffic')}")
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
    terminated = False

    def on_sigterm(*details: object) -> NoReturn:
        nonlocal terminated
        terminated = True
        raise KeyboardInterrupt  # all the code cleans up after Ctrl-C

    usual = signal.signal(signal.SIGTERM, on_sigterm)
    try:
        app(arguments, prog_name="mhe-traffic")
    except MheTrafficError as error:
        _fail(str(error), 2 if isinstance(error, InputError) else 1)
    except MemoryError:
        _fail("the memory ran out; read fewer files at a time, or keep to one road", 1)
    except BrokenPipeError:
        sys.exit(1)
    except OSError as error:
        _fail(str(error), 1)
    finally:
        signal.signal(signal.SIGTERM, usual)
        if terminated:
            _fail("stopped by SIGTERM; no file is left half written", 128 + signal.SIGTERM)


def _fail(message: str, status: int) -> NoReturn:
    say(f"Error: {message}")
    sys.exit(status)
