"""Users' data that a scenario replays: recorded channels and traffic traces."""
