"""State-space models of a road, with their noise and priors."""
