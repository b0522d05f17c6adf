"""The Kalman filters and their smoothers share one predict and one update.

Start with `kalman_filter.py`, which has the step of the EKF and the UKF. It calls a `KalmanForm` of
`form.py`, as the IMM does for each of its modes. There are two forms:

    covariance_form   on a covariance matrix, for large models    window_gaussian, covariance_kernels
    square_root_form  on its factor, exact for any variances      square_root_kernels

Both linearise by the Jacobian or by sigma points (`transform`, `partly_linear`). `compiled_steps` runs the
square-root kernels without Python between them. `enkf` is the ensemble filter.
"""
