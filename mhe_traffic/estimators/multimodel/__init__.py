"""These filters estimate the state and the mode of a model that switches between modes.

`particle_filters` sample a `switching` model, by the steps in `sampling` and `regularisation`. All share one
`smoother`. `imm` runs a Kalman filter for each mode of a `bank`, and one of its steps is `IMM._filter_step`:

    choose the next modes                        Bank.choose
    mix each mode's initial condition            IMM._mix
    predict and update each mode                 Bank.form, which is a `KalmanForm`
    update the modes' probabilities              switching.update_mode_probabilities
    combine the modes into one estimate          IMM._combine

A road's banks are in `models/hybrid`. On the statistical model of a road, a mode decides only the Jacobian,
and not the predicted mean: `HybridSystem` says why.
"""
