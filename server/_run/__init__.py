"""The round loop: stepping, scoring and stopping."""
