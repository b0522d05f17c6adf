"""This package reads SUMO's networks and outputs."""
