"""Lists of stations or users. docs/own-network.md lists the columns."""
