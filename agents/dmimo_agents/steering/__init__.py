"""Small networks that steer a rule: they set its costs for each frame, and the rule's own search then decides."""
