"""The leaderboard: its protocol, and the page that reports it."""
