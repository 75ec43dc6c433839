"""From a graph and voxels to samples."""
