"""The image of a 3-D Cartesian frame, such as an MPRAGE, with the head's motion inside its model."""
