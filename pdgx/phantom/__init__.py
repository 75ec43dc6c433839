"""Phantoms: the voxel model, built-in objects and readers."""
