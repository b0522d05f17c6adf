"""Every estimator has the interface of `estimator.py`. None knows of traffic."""
