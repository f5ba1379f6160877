"""What acts: a plain network, a graph network, and a rule that small networks steer."""
