"""Traffic traces: lists of packets, and logs of rates."""
