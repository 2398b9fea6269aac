"""The designer for a slice without coil maps: one PSWF filter for each region, which all coils share."""
