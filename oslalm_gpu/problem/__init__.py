"""What is minimised: the forward model, the data term and the prior."""
