"""PPO's update. Stable-Baselines3's own takes one shape of observation, and one ratio for a whole action."""

from collections.abc import Sequence
from typing import Any

import torch
from stable_baselines3 import PPO
from torch import Tensor

from dmimo_agents.training.experience import Batch
from dmimo_agents.training.learner import Learner
from dmimo_agents.training.recipe import Recipe


class Updater:
    """All parameters become views of one tensor. On networks this small, a loop over them costs as much as the sums."""

    def __init__(self, model: PPO, learner: Learner, recipe: Recipe) -> None:
        self._model, self._learner, self._recipe = model, learner, recipe
        parameters = list(learner.network.parameters())
        flat = torch.nn.utils.parameters_to_vector(parameters).detach().requires_grad_()
        self._gradient = flat.grad = torch.zeros_like(flat)
        sizes = [each.numel() for each in parameters]
        for each, data, gradient in zip(parameters, flat.data.split(sizes), self._gradient.split(sizes), strict=True):  # type: ignore[no-untyped-call]
            each.data, each.grad = data.view_as(each), gradient.view_as(each)
        kind: Any = model.policy.optimizer_class
        self.optimizer = kind(
            [flat], **({"fused": True} if kind is torch.optim.Adam else {}) | model.policy.optimizer_kwargs
        )

    def learn(self, batches: Sequence[Batch], is_critic_only: bool) -> None:
        """The settings are read from the model, where a callback may have changed them."""
        model = self._model
        model._update_learning_rate(self.optimizer)
        if model.normalize_advantage:
            centred = [batch.advantages - batch.advantages.mean() for batch in batches]
            spread = torch.cat(centred).std(correction=0) + 1e-8
            batches = [batch._replace(advantages=each / spread) for batch, each in zip(batches, centred, strict=True)]
        orders = (torch.randperm(len(batches[0].returns)).split(model.batch_size) for _ in range(model.n_epochs))  # type: ignore[no-untyped-call]
        for part in (batch.rows(rows) for order in orders for rows in order for batch in batches):
            loss, changes, figures = self._loss(part, is_critic_only)
            if model.target_kl is not None and _divergence(changes) > 1.5 * model.target_kl:
                break
            self._gradient.zero_()
            loss.backward()  # type: ignore[no-untyped-call]
            self._gradient.mul_(min(model.max_grad_norm / (float(self._gradient.norm()) + 1e-6), 1.0))
            self.optimizer.step()
        model._n_updates += model.n_epochs
        for name, value in (figures | {"approx_kl": _divergence(changes)}).items():
            model.logger.record(f"train/{name}", value.item())

    def _loss(self, batch: Batch, is_critic_only: bool) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """With the changes of the log-probabilities, and figures for the log."""
        model: Any = self._model
        remaining, clip = model._current_progress_remaining, model.clip_range(model._current_progress_remaining)
        log_probs, entropy, values = self._learner.judge(batch.inputs, batch.choices)
        if model.clip_range_vf is not None:
            reach = model.clip_range_vf(remaining)
            values = batch.values + (values - batch.values).clamp(-reach, reach)
        value_loss = torch.nn.functional.huber_loss(values, batch.returns, delta=self._recipe.huber_delta)
        ratios, advantages = torch.exp(changes := log_probs - batch.log_probs), batch.advantages[:, None]
        policy_loss = -torch.min(advantages * ratios, advantages * ratios.clamp(1 - clip, 1 + clip)).sum() / len(ratios)
        bonus = model.ent_coef * max(1 - (1 - remaining) / self._recipe.entropy_share, 0.0)
        loss = model.vf_coef * self._recipe.critic_weight * value_loss
        if not is_critic_only:
            loss = loss + (policy_loss - bonus * entropy if bonus else policy_loss)
        return loss, changes, {"policy_gradient_loss": policy_loss, "value_loss": value_loss, "entropy": entropy}


def _divergence(changes: Tensor) -> Tensor:
    return (torch.expm1(changes.detach()) - changes.detach()).sum() / len(changes)
