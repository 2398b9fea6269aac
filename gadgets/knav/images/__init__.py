"""Images from the encoding model: each frame is solved, and the slices are stacked and realigned."""
