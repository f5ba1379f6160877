"""Reference learners for `dmimo benchmark`. Each is one file that uses only public names, so copy one and change it."""
