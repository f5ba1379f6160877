"""The rules for the cell-free family. Stored agents build on them, so their decisions may not change."""
