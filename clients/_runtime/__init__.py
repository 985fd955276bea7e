"""What every client half gets: a checked operator, its state, and the commit-or-discard rule."""

from fedroot.clients._runtime.client import Client, Inner
from fedroot.clients._runtime.ledger import Ledger
from fedroot.clients._runtime.operator import CheckedOperator
from fedroot.clients._runtime.protocol import Responder
