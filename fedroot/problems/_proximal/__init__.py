"""The resolvent of a linear model: the least total loss plus a quadratic, to rounding error."""

from fedroot.problems._proximal.minima import minimum
from fedroot.problems._proximal.reduced import ReducedSpace
from fedroot.problems._proximal.subspace import Subspace
from fedroot.problems._proximal.systems import Systems
