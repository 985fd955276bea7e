"""The ways to choose the parameters that a user leaves out."""

from fedroot._errors import InputError

PRESETS = ("adaptive", "theory")


def check_preset(preset: str) -> str:
    if preset not in PRESETS:
        raise InputError(f"preset must be {' or '.join(PRESETS)}, not {preset!r}.")
    return preset
