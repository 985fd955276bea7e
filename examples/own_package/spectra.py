"""Predict a number from a signal's spectrum, by the lasso, at sites that hold NumPy archives.

Each site's file has the arrays `signals`, with one signal in a row, and `y`.
"""

import numpy as np

from fedroot.problems import LeastSquares
from fedroot.resolvents import L1

FREQUENCIES = 6
resolvent = L1([0.05] * FREQUENCIES + [0.0])  # The bias is free.


def start():
    return np.zeros(FREQUENCIES + 1)


def rows(data):
    return len(np.load(data)["y"])


def operator(data, weight):
    arrays = np.load(data)
    spectra = np.abs(np.fft.rfft(arrays["signals"], norm="ortho"))[:, :FREQUENCIES]
    return LeastSquares(spectra, arrays["y"], weight=weight)
