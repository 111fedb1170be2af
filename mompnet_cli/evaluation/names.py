"""What tables and figures call each estimator."""

LABELS = {
    "ls": "Least squares",
    "nominal": "MOMP, nominal",
    "learned": "MOMPnet",
    "ideal": "MOMP, true parameters",
    "lmmse": "Kronecker LMMSE",
    "crb": "Cramér-Rao bound",
    "genie": "Genie (true paths)",
    "noise_floor": "Noise alone",
}
