"""From a file to a table or an array. Nothing here knows what the numbers mean."""
