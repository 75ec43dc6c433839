"""Results, images and files."""
