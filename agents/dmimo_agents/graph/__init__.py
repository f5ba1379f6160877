"""The agent for cell-free networks: a graph network over stations and users.

Only `policy` needs torch.
"""
