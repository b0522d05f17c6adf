"""The triangular cell transmission model is a piecewise affine system (Thai and Bayen 2015)."""
