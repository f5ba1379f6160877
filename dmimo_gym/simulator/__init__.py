"""N copies of the world, advanced by one frame. Environments, calibration and evaluation all run on it."""
