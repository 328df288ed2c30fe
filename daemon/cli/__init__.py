"""The `plumbwatch` command. Each command imports what it needs itself, so that all start quickly."""

import sqlite3
import sys
from typing import Annotated

import typer

from ... import __version__
from ...processing.errors import PlumbwatchError
from ..tuning import tune_process
from . import files, methods, operating, running, setting_up, surveys
from .console import start_logging

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
COMMANDS = {
    "demo": running.demo,
    "init": setting_up.init,
    "learn": setting_up.learn,
    "check": setting_up.check,
    "password": setting_up.password,
    "simulate": running.simulate,
    "run": running.run,
    "measure": running.measure,
    "status": operating.status,
    "alarms": operating.alarms,
    "ack": operating.ack,
    "shelve": operating.shelve,
    "baseline": operating.baseline,
    "reprocess": operating.reprocess,
    "resend": operating.resend,
    "import": files.import_files,
    "export": files.export,
    "report": files.report,
    "backup": files.backup,
    "adjust": surveys.adjust,
    "compare": surveys.compare,
    "tilt": methods.tilt,
    "design": methods.design,
    "gnss": methods.gnss,
    "scatter": methods.scatter,
    "refraction": methods.refraction,
}
for _name, _command in COMMANDS.items():
    app.command(_name)(_command)


def _show_version(is_asked: bool) -> None:
    if is_asked:
        print(f"plumbwatch {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Log every detail.")] = False,
) -> None:
    """Unattended deformation monitoring with robotic total stations.

    New here? Try: plumbwatch demo
    """
    start_logging(verbose, is_daemon=context.invoked_subcommand in ("run", "demo"))
    tune_process()


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # pyright: ignore[reportAttributeAccessIssue]
    try:
        app(prog_name="plumbwatch")
    except PlumbwatchError as error:
        print(error, file=sys.stderr)
        sys.exit(error.exit_status)
    except sqlite3.Error as error:
        remedy = (
            "Try again when the replay or import has ended"
            if "locked" in str(error)
            else "Check the disk; plumbwatch run recovers from damage"
        )
        sys.exit(f"The store failed ({error}). {remedy}.")
    except MemoryError:
        sys.exit("There is not enough memory for this job. Split it, or use a larger machine.")
    except OSError as error:
        sys.exit(
            f"{error.filename or 'The system'}: {error.strerror or error}. Check the disk and the rights."
        )
