"""Only this package touches Numba's internals. `benchmarks/compiled.py` measures what each part gains."""
