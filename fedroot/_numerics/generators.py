"""Python's and NumPy's global random generators, which a run borrows and then gives back."""

# ruff: noqa: NPY002
import random
from typing import Any

import numpy as np


class SavedGenerators:
    """The states that both generators have now."""

    def __init__(self) -> None:
        self._python = random.getstate()
        self._numpy: Any = np.random.get_state(legacy=False)
        if self._numpy["bit_generator"] == "MT19937":  # A list is much quicker to put back.
            self._numpy["state"]["key"] = self._numpy["state"]["key"].tolist()

    def restore(self) -> None:
        """Let them go on as if nothing had been seeded or drawn since."""
        random.setstate(self._python)
        np.random.set_state(self._numpy)
