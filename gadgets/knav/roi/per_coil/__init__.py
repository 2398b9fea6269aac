"""The designer for slabs and undersampled slices: filters with a weight for each sample and coil."""
