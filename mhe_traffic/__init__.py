"""This package does moving-horizon and constrained state estimation, built around highway traffic."""

import lazy_loader

# The names are in `__init__.pyi`. Each is imported when first used, so that `--help` starts quickly.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
