"""Getting actions from any library's policy, as that library would."""
