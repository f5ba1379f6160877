"""The actions and observations of the paper's environments."""
