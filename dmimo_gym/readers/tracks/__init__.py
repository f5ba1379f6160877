"""Users' positions over time: a table, GPX, or SUMO's floating-car output."""
