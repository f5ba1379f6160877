"""Rendering."""

import copy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from PIL import Image

from dmimo_cli.plots.figure import style_of, uncover, variant_of
from helpers import MULTI, multi, roll, single


def share_of_colour(picture, colour):
    return np.mean(np.abs(picture.astype(int) - colour).max(axis=2) < 6)


def test_the_picture_shows_the_area_and_a_late_queue_and_changes_no_result():
    env, area, late = single(render_mode="rgb_array"), (246, 221, 166), (213, 94, 0)
    roll(env, 7, action=-np.ones(5))
    idle = env.render()
    observations, busy = roll(env, 2, action=np.ones(5))[0], env.render()
    assert busy.shape == (520, 400, 3)
    assert busy.dtype == np.uint8
    assert share_of_colour(busy, area) > 0.15 > 0.01 > share_of_colour(idle, area)
    assert share_of_colour(idle, late) > 0.01 > share_of_colour(busy, late)
    np.testing.assert_array_equal(observations, roll(single(), 2, action=np.ones(5))[0])


@pytest.mark.parametrize("options", [{"speed_kmh": 50}, {"gain_db": [[0, 3], [3, 0]]}])
def test_a_vector_environment_draws_each_copy_as_a_single_one_does(options):
    envs, env = (
        gym.make_vec(MULTI, 2, render_mode="rgb_array", **options),
        multi(render_mode="rgb_array", **options),
    )
    action = np.linspace(1, -0.5, env.action_space.shape[0])
    roll(envs, 2, action=np.tile(action, (2, 1)))
    roll(env, 2, seed=1, action=action)
    np.testing.assert_array_equal(envs.render()[1], env.render())


def test_human_mode_opens_one_window_and_closes_it():
    env = single(render_mode="human")
    roll(env, 2)
    copy.deepcopy(env).close()
    assert env.render() is None
    assert len(pyplot.get_fignums()) == 1
    env.close()
    assert not pyplot.get_fignums()


def test_record_video_works(tmp_path):
    env = gym.wrappers.RecordVideo(single(render_mode="rgb_array"), str(tmp_path / "videos"))
    roll(env, 2)
    env.close()
    assert next(tmp_path.glob("videos/*.mp4")).stat().st_size > 1000


def test_render_writes_two_policies_side_by_side(dmimo, refusal):
    assert dmimo("render --frames 3").status == 0
    with Image.open(Path("comparison.gif")) as film:
        assert film.n_frames == 3
        assert film.width == 800
    assert "--overwrite" in refusal("render")


def test_only_a_curve_that_stays_hidden_is_widened_and_its_variants_differ_in_shade():
    axes = Figure().subplots()
    curves = ([1, 1, 4, 6, 9], [1, 1, 1, 2, 3], [1, 1, 1, 2, 3])
    lines = [axes.plot(y, **variant_of(style_of("IBS-TS"), index, 3))[0] for index, y in enumerate(curves)]
    uncover(lines)
    parting, hidden, on_top = (line.get_linewidth() for line in lines)
    assert hidden > on_top == parting
    assert len({line.get_color() for line in lines}) == 3
