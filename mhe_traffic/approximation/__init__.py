"""These are polynomial and linear stand-ins for a model, and its observability."""
