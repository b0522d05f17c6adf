"""This package states the problem of one window of moving-horizon estimation, and solves it.

A window has the stages k = 0 … N. Its states x₀ … x_N solve

    minimise    Γ(x₀) + Σₖ ‖xₖ − f(xₖ₋₁, uₖ)‖²_Q⁻¹ + Σₖ ‖yₖ − h(xₖ, uₖ)‖²_R⁻¹ + Σₖ penalty · xₖ
    subject to  lower ≤ xₖ ≤ upper,  and  c_lower ≤ c(xₖ, uₖ) ≤ c_upper

The arrival cost Γ(x₀) = ‖x₀ − x̄‖²_P⁻¹ stands for the stages that have left, and keeps those of their bounds
that still matter. A reading may have the Huber loss, and a soft constraint costs its squared violation. Noise
that has bounds or enters through f is a variable of its own. A variance of zero makes a term an equality.
With a banded arrival cost, which roads use, the model's `parameters` have one value for the whole window.

With f, h and c linearised this is a quadratic program (QP). With scalar weights for P⁻¹, Q⁻¹ and R⁻¹ it is
problem (18) of Vishnoi et al. (2022).

One step of the estimator is `step.take_step`:

    predict the new stage                   step
    update the arrival cost                 arrival
    list the objective's residuals          residuals
    repeat                                  gauss_newton
        linearise the model                 linearisation
        assemble the QP, which is (18)      assembly; bundle adds cutting planes at kinks
                                            objective and damping restate it for a user's own cost
        call the solver                     subproblem; to_qp and plug_in serve a plugged-in one
        search along its answer             line_search
        check optimality                    optimality

All of that is compiled, and works on three structures. `data.ProblemData` never changes, and `formulation`
makes it from the model. `state.WindowState` is all that the estimator remembers. `work.Work` holds both, with
the buffers of one solve; `workspace` allocates it, and is the way in from Python.
"""
