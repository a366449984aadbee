"""Cut a stack into blocks, have each one restored, and join the results."""
