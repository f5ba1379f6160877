"""QueueAware in the paper's environments. `policy.py` says which of its algorithms runs when."""
