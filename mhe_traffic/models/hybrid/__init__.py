"""The triangular cell transmission model as a piecewise affine system (Thai and Bayen 2015)."""
