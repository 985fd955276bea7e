"""Flower's own strategies in fedroot's loop. They are the only ones that see single replies."""

from fedroot.strategies.flower.adapter import FlowerStrategy, adapted
from fedroot.strategies.flower.named import NAMED
