"""Five solvers on the test set of MHE windows, each at three tolerances. It needs the extra `qpsolvers`."""

from tempfile import TemporaryDirectory

import mhe_traffic as mt

solvers = {
    "banded": "banded",
    "OSQP": "osqp,max_iterations=4000",  # its own default, without which the largest window takes long
    "PIQP": "qpsolvers:piqp",
    "Clarabel": "qpsolvers:clarabel",
    "SCS": "qpsolvers:scs,max_iterations=4000",
}
with TemporaryDirectory() as folder:
    mt.write_test_set(folder)
    result = mt.replay(folder, solvers, sweep={"tolerance": [1e-3, 1e-6, 1e-9]})

print(result)
result.plot("five_solvers.png")
