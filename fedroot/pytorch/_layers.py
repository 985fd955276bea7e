"""What dropout and normalisation layers do in each kind of pass."""

from enum import Enum, auto
from typing import Any

from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm


class Mode(Enum):
    TRAINING = auto()
    EXACT = auto()  # Nothing is random. Normalisations still use the batch's statistics.
    STATISTICS = auto()  # As in training, but without dropout.
    ROW_BY_ROW = auto()  # Nothing is random, and no row's output depends on the other rows.


class Layer:
    """Switches one submodule between the modes. One that the user froze stays in eval mode."""

    def __init__(self, module: nn.Module) -> None:
        self._module: Any = module
        self._trains, self._batches, self._mode = module.training, 0, Mode.TRAINING
        self._tracks = bool(getattr(module, "track_running_stats", False))
        self._dropout = module.dropout if isinstance(module, nn.RNNBase) else None
        if self._tracks:
            module.register_forward_pre_hook(self._normalise)
        elif isinstance(module, _BatchNorm):
            module.register_forward_hook(self._bypass)

    def enter(self, mode: Mode) -> None:
        module, training, self._mode = self._module, self._trains, mode
        if self._dropout is not None:  # cuDNN has no gradient for an RNN in eval mode.
            module.dropout = self._dropout if training and mode is Mode.TRAINING else 0.0
            training = True
        elif self._tracks:
            self._batches = 0
        elif mode is Mode.STATISTICS:
            training = training and not isinstance(module, nn.modules.dropout._DropoutNd)
        elif mode is not Mode.TRAINING:
            training = False
        if module.training != training:  # Setting an attribute of a module is slow.
            module.training = training

    def _normalise(self, module: Any, inputs: tuple[Tensor, ...]) -> None:
        """Make the running statistics the plain mean of the batches since `enter`.

        A single value per channel has no variance, so there the stored statistics stand in.
        """
        trains = self._trains and self._mode is not Mode.ROW_BY_ROW
        module.training = trains and (not inputs or inputs[0].numel() > inputs[0].shape[1])
        if module.training:
            self._batches += 1
            module.momentum = 1 / self._batches

    def _bypass(self, module: Any, inputs: tuple[Tensor, ...], output: Tensor) -> Tensor:
        """A BatchNorm that stores no statistics ties rows together even in eval mode."""
        return inputs[0].clone() if inputs and self._mode is Mode.ROW_BY_ROW else output
