"""Arithmetic that several layers share: rounding, exact sums, long vectors and random numbers."""

from fedroot._numerics.compensated import accumulate, change, two_sum
from fedroot._numerics.generators import SavedGenerators
from fedroot._numerics.long_vectors import blockwise, converted, empty
from fedroot._numerics.rounding import noise, square
