"""A GIF of policies side by side, on the same channels."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from matplotlib import font_manager
from PIL import Image, ImageDraw, ImageFont

from dmimo_cli.storage import files
from dmimo_gym.progress import progress_bar
from dmimo_gym.scenario import task_of
from dmimo_gym.seeding import Purpose, first_seed

_HEADER_PIXELS, _FONT_PIXELS, _COLOURS = 30, 15, 48
_LONGEST_NAME = 24
_MILLISECONDS_EACH = 250
# The queues start empty, which would flatter a policy that fills them.
_UNSEEN_FRAMES = 200


class Player(NamedTuple):
    name: str
    policy: Any
    env: Any


def write_animation(path: Path, players: Sequence[Player], frames: int, seed: int) -> None:
    images = []
    with progress_bar() as bar:
        for panels in bar.track(
            zip(*(_play(player, frames, seed) for player in players), strict=True),
            frames,
            description="Drawing",
        ):
            images.append(
                Image.fromarray(np.hstack(panels)).quantize(
                    _COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE
                )
            )
    with files.atomic(path) as temporary:
        images[0].save(temporary, save_all=True, append_images=images[1:], duration=_MILLISECONDS_EACH, loop=0)


def _play(player: Player, frames: int, seed: int) -> Iterator[Any]:
    task, font = (
        task_of(player.env),
        ImageFont.truetype(font_manager.findfont("DejaVu Sans:bold"), _FONT_PIXELS),
    )
    env = gym.make(task.env_id, max_episode_steps=-1, render_mode="rgb_array", **task.options)
    name = player.name if len(player.name) <= _LONGEST_NAME else "…" + player.name[1 - _LONGEST_NAME :]
    observation, _ = env.reset(seed=first_seed(Purpose.EVALUATION, seed))
    state, usage = None, 0.0
    for frame in range(_UNSEEN_FRAMES + frames):
        action, state = player.policy.predict(
            observation, state=state, episode_start=np.array([frame == 0]), deterministic=True
        )
        observation, _, _, _, info = env.step(action)
        usage += info["usage"]
        if frame >= _UNSEEN_FRAMES:
            panel = Image.fromarray(
                np.pad(np.asarray(env.render()), ((_HEADER_PIXELS, 0), (0, 0), (0, 0)), constant_values=255)
            )
            caption = f"{name}: mean {usage / (frame + 1):.2f}"
            ImageDraw.Draw(panel).text(
                (0.555 * panel.width, _HEADER_PIXELS), " ".join(caption.split()), "black", font, anchor="md"
            )
            yield np.asarray(panel)
