"""The phase distribution graph: building and pruning."""
