"""Channels that depend on earlier frames: fading with memory, motion and recordings."""
