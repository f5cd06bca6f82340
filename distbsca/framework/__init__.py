"""State a problem, minimise loss(Σ A_k x_k) + Σ g_k(x_k) over x_k in X_k, and pick a method."""

from distbsca.engine.linesearch import Quartic
from distbsca.framework.api import Solution, solve
from distbsca.framework.approximations import (
    BlockResponse,
    ElementWise,
    Hybrid,
    OwnSolver,
    PartialLinearisation,
    Quadratic,
)
from distbsca.framework.blocks import Block, own_blocks
from distbsca.framework.constraints import Box, NonNegative, Projection
from distbsca.framework.gradients import check_gradient
from distbsca.framework.losses import Intensities, Logistic, Loss, Squared, SquaredHinge
from distbsca.framework.nonconvex import MCP, SCAD, CappedL1, LogSum
from distbsca.framework.operators import LinearMap
from distbsca.framework.penalties import L1, ElasticNet, Group, Penalty, SparseGroup

__all__ = [
    "L1",
    "MCP",
    "SCAD",
    "Block",
    "BlockResponse",
    "Box",
    "CappedL1",
    "ElasticNet",
    "ElementWise",
    "Group",
    "Hybrid",
    "Intensities",
    "LinearMap",
    "LogSum",
    "Logistic",
    "Loss",
    "NonNegative",
    "OwnSolver",
    "PartialLinearisation",
    "Penalty",
    "Projection",
    "Quadratic",
    "Quartic",
    "Solution",
    "SparseGroup",
    "Squared",
    "SquaredHinge",
    "check_gradient",
    "own_blocks",
    "solve",
]
