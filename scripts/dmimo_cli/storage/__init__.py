"""Everything that reads or writes the commands' own files."""
