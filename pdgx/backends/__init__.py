"""The libraries that run the three hot operations."""
