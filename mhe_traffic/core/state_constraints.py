"""Constraints of any kind, linear or not, as one function of a model's state and input."""

from functools import partial

import casadi as ca
import numpy as np

from mhe_traffic.core.constraint import Constraints, listed
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.evaluation import with_jacobians
from mhe_traffic.core.formulas import call_with_fewest, function_of, symbols_for
from mhe_traffic.core.model import Model


class StateConstraints:
    """lower ≤ function(x, u) ≤ upper. A row is hard where its `std` is zero. Without rows it is false.

    Attributes:
        jacobian: (x, u) to the rows' values and the nonzeros of their slope in x.
    """

    def __init__(self, constraints: Constraints, model: Model) -> None:
        parts = listed(constraints, model.n_states)
        x, u, _ = symbols_for([model.n_states, model.n_inputs, 0], *(part.formula for part in parts))
        values, settings = [type(x)(0, 1)], [np.empty((3, 0))]
        self.names: list[str] = []
        for number, part in enumerate(parts, 1):
            formula = partial(ca.mtimes, ca.DM(part.A.tocsc())) if part.formula is None else part.formula
            values.append(call_with_fewest(formula, f"constraint {number}", x=x, u=u))
            rows = values[-1].numel()
            if len(part) not in (1, rows):
                raise InputError(f"constraint {number} returns {rows} values for {len(part)} bounds")
            settings.append(np.broadcast_to([part.lower, part.upper, part.std], (3, rows)))
            self.names += part.row_names(number, rows)
        self.lower, self.upper, self.std = np.ascontiguousarray(np.hstack(settings))
        self.function = function_of("constraints", [x, u], ca.vertcat(*values))
        self.jacobian = with_jacobians(self.function, 0)
        self.is_linear = all(part.formula is None for part in parts)

    def __len__(self) -> int:
        return len(self.names)
