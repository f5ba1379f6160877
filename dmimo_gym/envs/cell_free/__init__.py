"""The actions and observations of the cell-free environments."""
