"""What the commands share with runs from Python, and the status that each outcome exits with."""

from fedroot.server import gentle_interrupt, printable, progress, say

__all__ = ["EXIT_STATUS", "gentle_interrupt", "printable", "progress", "say"]

EXIT_STATUS = {"diverged": 3, "incomplete": 4, "interrupted": 130}
