"""All pictures of a road have these colours."""

# Both are even in lightness, so colour-blind readers can use them. A queue is dark in both.
SPEED_COLOURS = "viridis"
DENSITY_COLOURS = "magma_r"

STD_COLOURS = "Purples"
