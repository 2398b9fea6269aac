"""`knav design`: the k-space area and the spiral that suit a region, for a budget of samples."""
