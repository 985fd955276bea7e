"""The loss of all clients' rows in one batch, put together from the losses of smaller ones."""

from fedroot.pytorch._pooling.form import Form, find_form, sample
from fedroot.pytorch._pooling.shares import Share, Tally, shares, tally
