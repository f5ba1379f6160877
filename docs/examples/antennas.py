"""Switch antennas and sleep modes, for the most bits a joule under the delay target.

Run it with `python antennas.py`. It writes a table and figures into the folder `antennas`.
"""

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO

import dmimo_cli
from dmimo_agents import make_sb3_env
from dmimo_gym import stages
from dmimo_gym.wrappers.vector import LagrangianReward

ANTENNAS, CHAIN_W = 4, 3.0  # A radio chain's part of what a transmitting station draws.


def antennas_on(net):
    """Shape (n, K), from 1 to 4. The value 0, which the baselines give, leaves all of them on."""
    return np.clip(np.floor(ANTENNAS * (1 + net.action)) + 1, 1, ANTENNAS)


def precoder(net):
    """Regularised zero forcing, on the antennas that are on."""
    is_on = np.arange(len(net.station_of)) % ANTENNAS < antennas_on(net)[:, net.station_of]
    estimate = net.estimate * is_on[:, None, :]
    adjoint = estimate.conj().swapaxes(1, 2)
    return adjoint @ np.linalg.inv(estimate @ adjoint + np.eye(estimate.shape[1]) / net.scenario.pilot_mw)


def power_model(net):
    return stages.tr38864(net) - CHAIN_W * (ANTENNAS - antennas_on(net)) * net.transmitting


def make_env():
    return gym.make(
        "DMIMO-CellFree-v0",
        stations=[(50, 50), (150, 50), (50, 150), (150, 150)],
        users=3,
        area_m=200,
        station_antennas=ANTENNAS,
        violation_prob=0.01,
        own_action=4,  # One value for each station.
        precoder=precoder,
        power_model=power_model,
    )


def learn(make_envs, frames, seed):
    envs = make_sb3_env(LagrangianReward(make_envs(128), aim=0.3))
    settings = {"n_steps": 16, "batch_size": 512, "n_epochs": 4, "gamma": 0.9, "gae_lambda": 0.8}
    return PPO("MlpPolicy", envs, learning_rate=lambda left: 2e-3 * left, seed=seed, **settings).learn(frames)


def main(frames=500_000, seeds=3, out="antennas", **settings):
    learners, metric = {"PPO": learn}, "bits_per_joule"
    rows = dmimo_cli.benchmark(learners, [make_env()], frames=frames, seeds=seeds, metric=metric, out=out, **settings)
    print(dmimo_cli.table(rows))
    return rows


if __name__ == "__main__":
    main()
