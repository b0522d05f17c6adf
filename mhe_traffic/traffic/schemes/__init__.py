"""A scheme moves the traffic on a road by one time step."""
