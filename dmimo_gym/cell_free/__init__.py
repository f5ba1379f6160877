"""The cell-free task and the city: let stations sleep. `env.py` shows a frame, and `reward.py` its reward."""
