from mhe_traffic import SolverConformance


class TestPiqpSolver(SolverConformance):
    solver = "piqp"
