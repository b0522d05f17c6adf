"""These filters estimate the state and the mode of a model that switches between modes.

`imm` runs a Kalman filter for each mode of a `bank`. `particle_filters` sample a `switching` model.
"""
