"""Rules that are not meant to win. They show where a gain over the paper's schemes comes from."""
