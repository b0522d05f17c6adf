"""Models, noise, observations and estimates. Nothing here knows about traffic."""
