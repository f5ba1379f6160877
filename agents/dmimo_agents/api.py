"""The public functions that need Stable-Baselines3. They import it only when called."""

import os
import warnings
from typing import TYPE_CHECKING, Any, Literal, overload

import gymnasium as gym

from dmimo_agents.extra import one_torch_thread, require_train_extra
from dmimo_gym.checks import whole_number
from dmimo_gym.core.seeding import Purpose, first_seed
from dmimo_gym.core.task import task_of
from dmimo_gym.core.watching import watcher_of
from dmimo_gym.evaluation.measurement import Settings, measure
from dmimo_gym.progress import slow_job_progress

if TYPE_CHECKING:
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecEnv

    from dmimo_agents.policies.steered_rule import SteeredAgent


def make_sb3_env(env_id: Any, n_envs: int | None = None, **options: Any) -> "VecEnv":
    """Our fast vector environment, in the form that Stable-Baselines3 takes.

        make_sb3_env("DMIMO-Mobile-v0", 64)
        make_sb3_env(dmimo_gym.wrappers.vector.LagrangianReward(gym.make_vec("DMIMO-Mobile-v0", 64)))

    Args:
        env_id: such as "DMIMO-SingleUser-v0". Or a vector environment with its wrappers, and then nothing else.
        n_envs: the number of copies.
        options: those of `gym.make`.

    Returns:
        A `VecEnv`, inside a `VecMonitor`.
    """
    require_train_extra()
    from dmimo_agents.vec_env import adapt

    if isinstance(env_id, gym.vector.VectorEnv):
        if options or n_envs not in (None, env_id.num_envs):
            raise TypeError("This vector environment is made already. Give its size and its options to gym.make_vec.")
        return adapt(env_id)
    if isinstance(env_id, gym.Env) or hasattr(env_id, "step_wait"):
        raise TypeError(
            f"make_sb3_env takes an id, or a vector environment from gym.make_vec. Stable-Baselines3 takes a "
            f"{type(env_id).__name__} as it is."
        )
    options.pop("disable_env_checker", None)  # The native vector environment has no checker to disable.
    return adapt(gym.make_vec(env_id, whole_number("n_envs", n_envs, 1), **options))


@overload
def train(env: Any, seed: int = 0, *, policy: Literal["SteeredRule"], **settings: Any) -> "SteeredAgent": ...
@overload
def train(
    env: Any,
    seed: int = 0,
    *,
    steps: int | None = None,
    tensorboard_log: str | os.PathLike[str] | None = None,
    check: bool = True,
    start_from: Any = None,
    callback: Any = None,
    **settings: Any,
) -> "PPO": ...
def train(
    env: Any,
    seed: int = 0,
    *,
    steps: int | None = None,
    tensorboard_log: str | os.PathLike[str] | None = None,
    check: bool = True,
    start_from: Any = None,
    callback: Any = None,
    **settings: Any,
) -> Any:
    """Train PPO on copies of `env`, and return an ordinary model that takes `env`'s own observations.

    Each user's penalty weight adapts to the violations as the model learns, so no scenario needs tuning.

    Args:
        env: from `gym.make` or `gym.make_vec`. It is copied with its wrappers, and left untouched.
        seed: fixes the network's start and the channels. Evaluation never uses those channels.
        steps: frames to learn from, rounded up to whole updates. The default depends on the environment.
        tensorboard_log: a folder for TensorBoard's logs.
        check: evaluate the model at the end, and warn unless it meets its target.
        start_from: for the cell-free family, what to go on from: "shipped", a model, a run folder or an agent's
            file. It may come from a scenario of other sizes. Only a file's weights are read, and nothing is unpickled.
        callback: a Stable-Baselines3 callback, or a list of them. If one stops the run, you get the model so far.
        settings: any of PPO's, such as `learning_rate` or `policy_kwargs`, in place of the recipe's. A number for
            `learning_rate` or `ent_coef` is the value at the start, and falls to zero. There are also `policy`,
            `rule`, `n_envs`, `aim` and a few more; `dmimo train --help` describes them all.

    Returns:
        A `PPO` model, whose policy is a `GraphPolicy` in the cell-free family. With link powers, an own action or full
        buffers, it is an `MlpPolicy`. With `policy="SteeredRule"`, small networks learn to steer our best rule by an
        evolution strategy, and the result has only `predict` and `save`.
    """
    require_train_extra()
    from dmimo_agents.files import starting_weights
    from dmimo_agents.ppo.trainer import trainer_for
    from dmimo_agents.recipe import TrainingPlan

    weights = starting_weights(start_from, task_of(env), settings.get("policy"))
    trainer = trainer_for(env, TrainingPlan(seed, steps, settings, weights), callback)
    with slow_job_progress("Training") as on_progress:
        trainer.run(lambda point: on_progress(point.steps / trainer.recipe.steps), tensorboard_log)
    model = trainer.model
    # In a benchmark, these frames would count, and the model is judged anyway.
    if check and watcher_of(env) is None and task_of(env).scenario.has_target:
        _warn_unless_it_meets(model, env)
    return model


def _warn_unless_it_meets(model: Any, env: Any) -> None:
    with one_torch_thread(), slow_job_progress("Evaluating") as on_progress:
        report = measure(model, env, None, first_seed(Purpose.TRIAL), Settings(judges_periods=True), on_progress)
    if report.verdict != "meets":
        finding = "misses its target" if report.verdict == "misses" else "was not shown to meet its target"
        warnings.warn(
            f"The trained model {finding}: {report.verdict_reason}. Train for more steps, or lower the load.",
            stacklevel=3,
        )
