"""What both families share: options, scenarios, queues, random numbers and the bases of the environments."""
