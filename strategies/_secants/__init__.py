"""FedQuasiNewton's arithmetic at the server: a quadratic model from secants, and its minimum."""

from fedroot.strategies._secants.curvature import Curvature
from fedroot.strategies._secants.proximal import proximal_step
