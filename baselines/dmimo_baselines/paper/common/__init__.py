"""What the paper's schemes share: the delay constraint, and how its multipliers are found."""
