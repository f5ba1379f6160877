"""The benchmark for learners: its suites, its runs, and their statistics."""
