"""Pictures of a frame. The simulator knows nothing of them."""
