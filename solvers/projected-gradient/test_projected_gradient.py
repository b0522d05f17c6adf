from mhe_traffic import SolverConformance


class TestProjectedGradient(SolverConformance):
    solver = "projected-gradient"
