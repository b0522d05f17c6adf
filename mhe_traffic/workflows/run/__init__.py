"""These are the parts of a run, from screened readings to the rows of a result.

`main_loop` feeds a `tracker`, which gives each step's readings to the road model and the estimator. The
`row_builder` averages the estimates into rows. A `self_check` follows.
"""
