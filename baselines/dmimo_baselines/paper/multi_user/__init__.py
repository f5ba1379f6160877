"""The per-frame allocations of Section V, and the search for their multipliers."""
