"""What a command can be given as a policy."""
