"""Work of many runs: comparisons, sweeps, the leaderboard and the paper's figures."""
