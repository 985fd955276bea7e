"""The client's side of the wrappers that adapt a plain rule or watch over it."""

from fedroot.clients._adaptation.certificate import GapTally
from fedroot.clients._adaptation.domain import BoxClient
from fedroot.clients._adaptation.metric import MetricClient
from fedroot.clients._adaptation.restarts import RestartClient
from fedroot.clients._adaptation.step_control import StepControlClient
