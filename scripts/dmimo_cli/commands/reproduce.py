"""`dmimo reproduce`."""

from pathlib import Path

import click

from dmimo_cli.flags import scheduler_flag, workers_flag


@click.command()
@click.argument("names", metavar="[FIGURE]...", nargs=-1)
@click.option("--quick", is_flag=True, help="Fewer points and frames: about a minute.")
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    default="figures",
    show_default=True,
    help="The folder. Its finished points are reused.",
)
@workers_flag
@scheduler_flag
def reproduce(names: tuple[str, ...], quick: bool, out: Path, workers: int | None, scheduler: str | None) -> None:
    """Draw the paper's figures, and judge its claims.

    The figures are 5, 6a, 6b, 7a, 7b, 8a, 8b, 9a and 9b; by default all, which takes about four minutes on
    two cores.
    """
    from rich.table import Table
    from rich.text import Text

    from dmimo_cli import terminal
    from dmimo_cli.runner.backends import open_backend
    from dmimo_cli.storage import files
    from dmimo_cli.studies.paper.figures import figures_named
    from dmimo_cli.studies.paper.reproduction import reproduce_figures

    figures = figures_named(names)
    files.require_writable(out)
    with open_backend(workers, scheduler) as backend:
        findings, failures = reproduce_figures(figures, quick, out, backend)
    if findings:
        table = Table("Claim", "Figures", "Verdict", "Evidence", show_lines=True)
        for finding in findings:
            table.add_row(*map(Text, finding))
        terminal.console().print(table)
    click.echo(f"Saved Fig. {', '.join(figures)} in {out}.")
    if failures:
        raise click.ClickException(f"{len(failures)} points failed, and are marked so. The first: {failures[0]}")
