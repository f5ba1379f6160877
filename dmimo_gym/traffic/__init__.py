"""Queues, and the theory of their tails."""
