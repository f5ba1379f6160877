"""`dmimo export`."""

from pathlib import Path

import click


@click.command()
@click.argument("run", type=click.Path(path_type=Path))
@click.argument("out", type=click.Path(path_type=Path))
@click.option("--overwrite", is_flag=True, help="Replace OUT.")
def export(run: Path, out: Path, overwrite: bool) -> None:
    """Save the agent of the run folder RUN as OUT, a .safetensors file that runs without torch or pickle.

    Only the weights are read, so nothing in RUN is unpickled.
    """
    from dmimo_agents.storage.portable import PORTABLE_SUFFIX, to_bytes
    from dmimo_cli.storage import files, run_folder

    if out.suffix != PORTABLE_SUFFIX:
        raise ValueError(f"{out} must end in {PORTABLE_SUFFIX}.")
    files.refuse_existing(out, overwrite)
    model, task = run_folder.find_model(run)
    if task is None:
        raise ValueError(f"{run} is not a run folder of dmimo train, so its scenario is unknown.")
    settings = run_folder.read_settings(model.parent)
    content = to_bytes(
        task,
        model,
        {name: settings[name] for name in ("seed", "steps", "recipe", "versions")},
    )
    with files.atomic(out) as temporary:
        temporary.write_bytes(content)
    click.echo(f"Saved {out} ({len(content) / 1000:.0f} kB).")
