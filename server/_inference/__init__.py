"""What follows from a model's last point: its coefficients, their errors, and doubts about them."""

from fedroot.server._inference.finish import conclude
