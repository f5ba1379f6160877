"""Learn a power for each link, for the sum of the users' spectral efficiencies with full buffers.

Run it with `python link_powers.py`. It writes a table and figures into the folder `link_powers`.
"""

import gymnasium as gym
import numpy as np
import torch
from torch import nn

import dmimo_cli
import dmimo_gym

COPIES, STEPS, NOISE = 64, 8, 0.5


def spectral_efficiency(net):
    """Of all users, in bit/s/Hz."""
    return 1000 * net.delivered_kbps.sum(axis=1) / net.scenario.bandwidth_hz


def make_env():
    return gym.make(
        "DMIMO-CellFree-v0",
        traffic="full-buffer",
        control="link_power",
        reward=spectral_efficiency,
        metrics={"spectral_efficiency": spectral_efficiency},
    )


class LinkNetwork(nn.Module):
    """One small network for every link. It sees the link's gain, and how that compares with its neighbours'."""

    def __init__(self, envs):
        super().__init__()
        self.kit = dmimo_gym.Toolkit(envs)
        self.layers = nn.Sequential(nn.Linear(5, 32), nn.Tanh(), nn.Linear(32, 1))

    def forward(self, observations):
        snr = torch.as_tensor(self.kit.fields(observations)["log_snr"]).expm1().transpose(1, 2) + 1e-6  # (n, U, K)
        of_user, of_station = snr.sum(2, keepdim=True), snr.sum(1, keepdim=True)
        features = torch.broadcast_tensors(snr, of_user, of_station, snr / of_user, snr / of_station)
        return 3 * self.layers(torch.stack(features, dim=3).log() / 4)[..., 0]

    def action(self, logits):
        """Each station splits its limit between the users and a share that it does not use."""
        shares = nn.functional.pad(logits, (0, 0, 0, 1)).softmax(dim=1)[:, :-1]
        return self.kit.action(link_power=shares.numpy())


def learn(make_envs, frames, seed):
    """REINFORCE. An action has no effect on later frames, so a layout's mean reward is the baseline."""
    envs = make_envs(COPIES)
    network, updates = LinkNetwork(envs), frames // (COPIES * STEPS)
    optimizer = torch.optim.Adam(network.parameters())
    for update in range(updates):
        optimizer.param_groups[0]["lr"] = 0.02 * (1 - update / updates)
        observations, _ = envs.reset(seed=update * COPIES)
        logits = network(observations)
        noises = NOISE * torch.randn(STEPS, *logits.shape)
        rewards = np.stack([envs.step(network.action(logits.detach() + noise))[1] for noise in noises])
        advantages = torch.as_tensor(rewards - rewards.mean(axis=0))[:, :, None, None]
        optimizer.zero_grad()
        (-advantages * noises * logits).mean().backward()
        optimizer.step()
    return torch.no_grad()(lambda observations: network.action(network(observations)))


def main(frames=200_000, seeds=3, out="link_powers", **settings):
    learners, metric = {"Link network": learn}, "spectral_efficiency"
    rows = dmimo_cli.benchmark(learners, [make_env()], frames=frames, seeds=seeds, metric=metric, out=out, **settings)
    print(dmimo_cli.table(rows))
    return rows


if __name__ == "__main__":
    main()
