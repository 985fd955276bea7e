"""A client as Flower sees it: the ClientApp, Flower's own kind of round, and mods."""

from fedroot.clients._flower.app import client_app
