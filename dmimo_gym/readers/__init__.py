"""From users' files to their meaning: sites, gains, channels and packets.

What has one sensible reading is read so. What very likely means something else is refused, with the hint that
settles it. What is only doubtful gets a warning.
"""
