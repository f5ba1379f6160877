"""Other libraries' policies and tools. Their recipes in the docs are run by test_package.py."""

import json
import os
import re

import gymnasium as gym
import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from sb3_contrib import MaskablePPO, RecurrentPPO
from sb3_contrib.common.wrappers import ActionMasker

from dmimo_cli import compare
from dmimo_gym import evaluate, record
from helpers import ROOT, SINGLE, single

pytestmark = pytest.mark.slow
DISCRETE = "DMIMO-SingleUserDiscrete-v0"


def test_action_masks_are_honoured_or_their_lack_is_named(tmp_path):
    env = ActionMasker(gym.make(DISCRETE), lambda inner: np.arange(6) == 2 + (inner.unwrapped.order[0] == 2))
    model = MaskablePPO("MlpPolicy", env, seed=0)
    assert set(record(model, env, 100)["usage"]) == {2, 3}
    assert 2 < evaluate(model, env, 160).usage < 3
    with pytest.raises(ValueError, match="trained with action masks"):
        evaluate(model, gym.make(DISCRETE), 160)
    with pytest.warns(UserWarning, match="trained with action masks"):
        compare(DISCRETE, policies=[model], frames=160, workers=1)
    model.save(tmp_path / "model")
    with pytest.warns(UserWarning, match="rules out no action"):
        evaluate(MaskablePPO.load(tmp_path / "model"), gym.make(DISCRETE), 160)


def test_a_recurrent_model_keeps_its_state(dmimo):
    model, env = RecurrentPPO("MlpLstmPolicy", single(), seed=0, policy_kwargs={"lstm_hidden_size": 8}), single()
    observation, state, actions = env.reset(seed=0)[0], None, []
    for frame in range(10):
        action, state = model.predict(observation, state, np.array([frame == 0]), deterministic=True)
        observation = env.step(action)[0]
        actions.append(action)
    np.testing.assert_allclose(record(model, env, 10)["action"], actions, atol=1e-7)
    model.save("lstm")
    rows = json.loads(dmimo("compare --agent lstm.zip --policy Floor --json --frames 160 --workers 1").out)["policies"]
    assert rows[0]["usage"] == pytest.approx(evaluate(model, env, 160).usage)


def test_torchrl_makes_the_environment_by_its_id():
    from torchrl.envs import GymEnv
    from torchrl.envs.utils import check_env_specs

    env = GymEnv(SINGLE, load_kbps=500)
    check_env_specs(env)
    assert env.rollout(5)["next", "reward"].shape == (5, 1)


def test_minari_records_the_cost(tmp_path, monkeypatch):
    import minari

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = minari.DataCollector(single(max_episode_steps=8), record_infos=True)
    env.reset(seed=0)
    for _ in range(8):
        env.step(env.action_space.low)
    with pytest.warns(UserWarning, match="set to None"):
        dataset = env.create_dataset("dmimo/idle-v0")
    assert dataset[0].infos["cost"].tolist() == [0] * 6 + [1] * 3
    assert dataset.recover_environment().unwrapped.scenario == env.unwrapped.scenario


def test_the_tutorial_runs(tmp_path):
    """Only the lengths of its runs are cut."""
    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", as_version=4)
    for cell in notebook.cells:
        cell.source = re.sub(r"(frames|steps)=[\d_]{7,}", r"\1=1600", cell.source)
    NotebookClient(notebook, timeout=900).execute(cwd=tmp_path, env=os.environ | {"MPLBACKEND": "Agg"})
    assert r"\midrule" + "\npatient & " in (tmp_path / "results.tex").read_text(encoding="utf-8")
    assert (tmp_path / "results.pdf").is_file()
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in each for each in shown) == 2
