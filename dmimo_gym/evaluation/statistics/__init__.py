"""From a roll-out's frames to totals and confidence intervals."""
