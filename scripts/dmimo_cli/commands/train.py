"""`dmimo train`."""

from pathlib import Path
from typing import Any

import click

from dmimo_cli.flags import COUNT, ENVIRONMENTS, SEED, env_flags, frames_flag, given, workers_flag
from dmimo_gym.scenario import CELL_FREE_FAMILY

_VERDICTS = {
    "meets": "The agent meets its target{}.",
    "undecided": "It is undecided whether the agent meets its target{}. Evaluate more --frames, or train more --steps.",
    "misses": "The agent MISSES its target{}. Train more --steps, or lower the load.",
}


@click.command(epilog=ENVIRONMENTS)
@click.argument("env", required=False)
@click.option("--seed", type=SEED, default=0, show_default=True, help="The seed of the training.")
@click.option("--steps", type=COUNT, help="Frames to learn from. The default depends on the environment.")
@click.option("--out", type=click.Path(path_type=Path), help="The run folder. By default a new one under runs/.")
@click.option("--overwrite", is_flag=True, help="Replace the run that is in --out.")
@click.option("--tensorboard", is_flag=True, help="Log to tensorboard/ in the run folder.")
@click.option("--compare/--no-compare", default=True, help="Whether the baselines are evaluated beside the agent.")
@click.option(
    "--start-from",
    metavar="RUN|shipped",
    help="Cell-free only: go on from a run, an agent's file or the shipped agent. Nothing is unpickled.",
)
@click.option("--mixed", is_flag=True, help="Cell-free only: learn on the mix of networks that the shipped agent does.")
@frames_flag
@workers_flag
@env_flags
def train(
    env: str | None,
    seed: int,
    steps: int | None,
    out: Path | None,
    overwrite: bool,
    tensorboard: bool,
    compare: bool,
    start_from: str | None,
    mixed: bool,
    frames: int | None,
    workers: int | None,
    **flags: Any,
) -> None:
    """Train PPO, evaluate it beside the baselines, and write a run folder.

    ENV is an environment from the list below; by default single-user. Ctrl-C keeps the model so far.
    """
    from dmimo_agents.extra import require_train_extra
    from dmimo_baselines.bounds.capacity import require_carried
    from dmimo_cli.plots.learning_curve import plot_learning_curve
    from dmimo_cli.policies import named
    from dmimo_cli.policies.agent_files import open_agent
    from dmimo_cli.storage import files, run_folder
    from dmimo_cli.studies.comparison import Request, compare_policies
    from dmimo_cli.studies.comparison_table import show_comparison
    from dmimo_cli.summary import announce
    from dmimo_cli.tasks import make_env, short_name, task_from
    from dmimo_gym.progress import progress_bar

    task = task_from(env, given(flags))
    require_train_extra(*["tensorboard"] * tensorboard)
    from dmimo_agents.trainers import new_training, starting_weights

    weights = starting_weights(start_from, make_env(task))
    if mixed:
        task.require(CELL_FREE_FAMILY, "--mixed")

    run_folder.check_folder(out, overwrite)
    with progress_bar() as bar:
        progress = bar.add_task("Preparing (the first run compiles the simulator)", total=None)
        require_carried(make_env(task))
        announce(task)
        folder = out or run_folder.new_folder(short_name(task))
        training = new_training(
            make_env(task), seed, steps, folder / run_folder.TENSORBOARD if tensorboard else None, weights, mixed
        )
        bar.update(progress, description="Training", total=training.recipe.steps)
        click.echo(f"Training PPO on {task.env_id} for {training.recipe.steps:,} frames, into {folder}.", err=True)
        interrupted = False
        try:
            training.run(
                lambda point: bar.update(
                    progress,
                    completed=point.steps,
                    description=f"Training, {task.family.cost_text.format(getattr(point, task.family.cost))}",
                )
            )
        except KeyboardInterrupt:
            interrupted = True
    with files.uninterrupted():
        run_folder.save_run(folder, task, seed, training, interrupted)
        if training.curve:
            plot_learning_curve(folder / run_folder.PLOT, task, training.curve)
    if interrupted:
        raise click.Abort(f"The model so far is in {folder}.")

    baselines = named.default_policies(task) if compare else []
    comparison = compare_policies(
        task, [open_agent(str(folder), named.PPO), *baselines], Request(frames, workers=workers)
    )
    files.write_json(folder / run_folder.RESULTS, comparison.to_json())
    plot_learning_curve(folder / run_folder.PLOT, task, training.curve, comparison.rows_with_floor)
    show_comparison(comparison)
    click.echo(f"Saved {folder / run_folder.MODEL} and {folder / run_folder.PLOT}.")
    own = comparison.rows[0]
    scope = ", pooled over users and layouts" * bool(own.get("pooled"))
    click.echo(_VERDICTS.get(own.get("verdict", ""), "The agent could not be evaluated.").format(scope))
