"""The Kalman filters and their smoothers."""
