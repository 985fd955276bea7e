"""Runs on a data set, as the command line describes them."""
