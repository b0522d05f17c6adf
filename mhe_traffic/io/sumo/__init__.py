"""SUMO's networks and outputs."""
