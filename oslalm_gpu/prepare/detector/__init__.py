"""What a detector and a drifting source do to the images, and its corrections."""
