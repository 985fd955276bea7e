"""Affine inclusions 0 ∈ Hx − b + T(x) with a dense H, which FedNewton solves in each round."""

from fedroot._linearised.descent import descend, is_gradient
from fedroot._linearised.differences import jacobian as jacobian_by_differences
from fedroot._linearised.inclusion import AffineInclusion, Root
from fedroot._linearised.matrices import (
    cholesky,
    factorise,
    is_symmetric,
    pack,
    packed_size,
    scales,
    shifted,
    unpack,
)
from fedroot._linearised.metric import Metric, Reach
from fedroot._linearised.resolvent import bounding_box, coupled_coordinates
from fedroot._linearised.search import crossing
from fedroot._linearised.secants import Frame, curvature, first_curvature
