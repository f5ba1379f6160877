"""Agents in files: Stable-Baselines3's zips, exported agents and the shipped ones."""
