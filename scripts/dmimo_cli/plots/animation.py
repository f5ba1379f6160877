"""A GIF of policies side by side, on the same channels."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from matplotlib import font_manager
from PIL import Image, ImageDraw, ImageFont

from dmimo_cli.policies import named
from dmimo_cli.policies.entries import Entry, label_of, ready
from dmimo_cli.runner.study import Study
from dmimo_cli.summary import announce
from dmimo_gym import record
from dmimo_gym.atomic import atomic
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.core.seeding import Purpose, first_seed
from dmimo_gym.core.task import Task, task_of
from dmimo_gym.progress import progress_bar

_HEADER_PIXELS, _FONT_PIXELS, _COLOURS = 40, 14, 48
_LONGEST_NAME = 36
_MILLISECONDS_EACH, _LONGEST_STRIDE = 250, 10
_FEWEST_UNSEEN = 200  # The queues start empty, which would flatter a policy that fills them.


class Player(NamedTuple):
    name: str
    task: Task
    run: dict[str, Any]  # From `record`.


def animate(path: Path, task: Task, entries: Sequence[Entry], pictures: int, study: Study) -> None:
    """With fewer than two `entries`, the task's usual pair fills up."""
    usual = [name for name in named.usual_pair(task) if name not in entries][: max(2 - len(entries), 0)]
    announce(task)
    players, shown, seed = [], _shown_frames(task, pictures), first_seed(Purpose.EVALUATION, study.seed)
    for entry in (*usual, *entries):
        with ready(entry, task, study.seed) as (policy, env):
            run = record(policy, env, shown[-1] + 1, seed, deterministic=study.deterministic)
        is_sampled, label = not study.deterministic and not isinstance(entry, str), label_of(entry, task)
        players.append(Player(f"{label} (sampled)" if is_sampled else label, task_of(env), run))
    _write(path, players, shown, seed)


def _shown_frames(task: Task, pictures: int) -> range:
    """Where users move, a picture stands for as many frames as the longest wake-up, so that none of those is missed."""
    if not task.scenario.has_new_layouts or not task.scenario.is_mobile:
        return range(_FEWEST_UNSEEN, _FEWEST_UNSEEN + pictures)
    first = max(_FEWEST_UNSEEN, task.scenario.layout_warm_up)
    stride = min(max(*task.scenario_as(CellFreeScenario).wake_frames, 1), _LONGEST_STRIDE)
    return range(first, first + stride * pictures, stride)


def _write(path: Path, players: Sequence[Player], frames: range, seed: int) -> None:
    images = []
    with progress_bar() as bar:
        for panels in bar.track(
            zip(*(_play(player, frames, seed) for player in players), strict=True),
            len(frames),
            description="Drawing",
        ):
            images.append(
                Image.fromarray(np.hstack(panels)).quantize(
                    _COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE
                )
            )
    with atomic(path) as temporary:
        images[0].save(temporary, save_all=True, append_images=images[1:], duration=_MILLISECONDS_EACH, loop=0)


def _play(player: Player, frames: range, seed: int) -> Iterator[Any]:
    """An environment that can draw repeats the recorded run."""
    task, font = player.task, ImageFont.truetype(font_manager.findfont("DejaVu Sans:bold"), _FONT_PIXELS)
    name = player.name if len(player.name) <= _LONGEST_NAME else "…" + player.name[1 - _LONGEST_NAME :]
    env = gym.make(task.env_id, max_episode_steps=-1, render_mode="rgb_array", **task.options)
    env.reset(seed=seed)
    for frame, action in enumerate(player.run["action"]):
        env.step(action)
        if frame in frames:
            panel = Image.fromarray(
                np.pad(np.asarray(env.render()), ((_HEADER_PIXELS, 0), (0, 0), (0, 0)), constant_values=255)
            )
            mean = player.run[task.scenario.cost][: frame + 1].mean()
            so_far = f"mean so far: {task.scenario.cost_text.format(mean)}"
            caption = f"{' '.join(name.split())}\n{so_far}"
            ImageDraw.Draw(panel).multiline_text(
                (0.555 * panel.width, _HEADER_PIXELS), caption, "black", font, anchor="md", align="center", spacing=1
            )
            yield np.asarray(panel)
