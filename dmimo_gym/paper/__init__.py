"""Du and Zhang's task: keep few of the ranked stations on. `env.py` shows a frame, and `reward.py` its reward."""
