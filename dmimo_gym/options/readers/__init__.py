"""Readers of the files that users bring: sites, gains, recordings and scenarios."""
