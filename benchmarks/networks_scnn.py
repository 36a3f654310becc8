"""Run by networks.py in an environment that has PyTorch and pyscnn: solves the problem in one file, into another."""

import sys
import time

import numpy as np
from scnn.metrics import Metrics
from scnn.models import ConvexReLU
from scnn.optimize import optimize_model
from scnn.regularizers import NeuronGL1
from scnn.solvers import AL

problem = np.load(sys.argv[1])
model, penalty = ConvexReLU(problem["gates"]), NeuronGL1(float(problem["lam"]))
start = time.perf_counter()
model, _ = optimize_model(
    model,
    AL(model),
    Metrics(),
    problem["X"],
    problem["y"],
    regularizer=penalty,
    return_convex=True,
    unitize_data=False,  # which would change the penalty
)
np.savez(sys.argv[2], seconds=time.perf_counter() - start, coef=np.concatenate(model.parameters, axis=1)[0])
