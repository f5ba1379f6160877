"""The entry point: the subcommands, and one line for every expected failure."""

import io
import os
import sys
import warnings

import click

from dmimo_cli.commands.agents import export, train
from dmimo_cli.commands.runs import benchmark, compare, leaderboard, reproduce, sweep
from dmimo_cli.commands.scenarios import init, render, show
from dmimo_cli.flags import NAMES
from dmimo_gym.checks import closest
from dmimo_gym.readers.formats.source import collect_notes

INTERRUPTED = 130


class _Commands(click.Group):
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Click would cut each summary to one line."""
        with formatter.section("Commands"):
            formatter.write_dl([(name, each.get_short_help_str(1000)) for name, each in self.commands.items()])


@click.group(
    cls=_Commands,
    epilog=NAMES,
    commands=[train, compare, sweep, benchmark, reproduce, leaderboard, render, show, init, export],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(package_name="dmimo-gym")
def dmimo() -> None:
    """Train agents for delay-constrained distributed MIMO, and compare them with the paper's schemes."""


def main(arguments: list[str] | None = None) -> None:
    _never_fail_to_print()
    try:
        with collect_notes(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            dmimo.main(arguments, prog_name="dmimo", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
    except click.NoSuchOption as error:
        nearest = closest(error.option_name, error.possibilities or ())
        _fail(f"Error: No such option: {error.option_name}." + (f" Did you mean {nearest}?" if nearest else ""), 2)
    except click.ClickException as error:
        _fail(f"Error: {error.format_message()}", error.exit_code)
    except click.Abort as error:
        _fail(f"Interrupted. {error}", INTERRUPTED)
    except (ValueError, OSError, ImportError, MemoryError) as error:
        # A note marks what a user's own stage raised, and its author needs the traceback.
        if os.environ.get("DMIMO_DEBUG") or getattr(error, "__notes__", None):
            raise
        _fail(f"Error: {error}", 1)


def _never_fail_to_print() -> None:
    """Redirected output has the local code page on Windows. A sign that it lacks must not cost a result."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="replace")


def _show_warning(message: Warning | str, *where: object, **more: object) -> None:
    click.echo(f"Warning: {message}", err=True)


def _fail(message: str, status: int) -> None:
    click.echo(" ".join(message.split()), err=True)
    sys.exit(status)
