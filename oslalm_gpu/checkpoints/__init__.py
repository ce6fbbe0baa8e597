"""What a job keeps on disk to go on from, and how it knows that to be its own."""
