"""A client's rows as a matrix, and their total loss as a function of their scores."""

from fedroot.problems._rows.barrier import can_round, round_kinks, round_loss
from fedroot.problems._rows.centring import ShiftedDesign, centred
from fedroot.problems._rows.design import Design, SparseDesign, as_design
from fedroot.problems._rows.piecewise import PiecewiseTotal, RoundedTotal
from fedroot.problems._rows.totals import EVERY_ROW, ScoreTotal, SoftmaxTotal, Total, softmax
