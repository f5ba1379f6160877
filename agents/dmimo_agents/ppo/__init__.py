"""PPO, with a recipe that needs no tuning."""
