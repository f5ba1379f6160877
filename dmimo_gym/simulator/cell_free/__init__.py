"""The cell-free world: sleeping stations, estimated channels, and a new layout in every episode."""
