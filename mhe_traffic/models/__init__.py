"""These are the state-space models of a road, with their noise and priors.

`arz` and `ctm` are the published ones. `statistical` is the default of `estimate`. `hybrid` and `blockage`
serve the multiple-model filters. A `RoadModel` is what `estimate` needs of any of them.
"""
