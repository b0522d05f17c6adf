"""This package describes roads, their fundamental diagrams, how traffic moves on them, and readings."""
