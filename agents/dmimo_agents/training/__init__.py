"""PPO with a recipe that needs no tuning. These modules import torch."""
