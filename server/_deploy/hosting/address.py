"""The address at which sites reach the server, and ports on this machine."""

import ipaddress
import re
import socket
from typing import NamedTuple, Self

from fedroot._errors import InputError

DEFAULT_PORT = 9092
LOOPBACK = "127.0.0.1"

_FORM = re.compile(r"(?:\[(?P<v6>[^\]]+)\]|(?P<host>[^:\[\]]+))(?::(?P<port>[0-9]{1,5}))?")
_NAME = re.compile(r"(?:[a-z0-9_](?:[a-z0-9_-]*[a-z0-9])?\.)*[a-z0-9_-]*[a-z][a-z0-9_-]*")


class Address(NamedTuple):
    """A host name or an IP address, and a port."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read HOST, HOST:PORT or [IPV6]:PORT."""
        form = _FORM.fullmatch(text.strip().removeprefix("https://").removesuffix("/"))
        host = form and _host(form["v6"] or form["host"])
        port = int(form["port"] or DEFAULT_PORT) if form else 0
        if not host or not 0 < port < 65536:
            raise InputError(
                f"{text!r} is not an address. Write HOST or HOST:PORT, "
                f"such as fl.example.org:{DEFAULT_PORT} or [fd00::1]:{DEFAULT_PORT}."
            )
        return cls(host, port)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        """Whether only this machine can reach the address."""
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def listen(self) -> socket.socket:
        """A socket that listens here. The host "" stands for every interface."""
        both = not self.host and socket.has_dualstack_ipv6()
        family = socket.AF_INET6 if both or ":" in self.host else socket.AF_INET
        try:
            listener = socket.create_server(tuple(self), family=family, dualstack_ipv6=both)
        except OSError as error:
            raise InputError(
                f"Cannot listen on {self if self.host else f'port {self.port}'}: {error.strerror}. "
                "Free the port, or choose another address with --listen."
            ) from None
        # Otherwise the body of each answer waits up to 40 ms behind its header.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return listener


def free_port() -> int:
    """A loopback port that nothing listens on just now."""
    with socket.create_server((LOOPBACK, 0)) as probe:
        return probe.getsockname()[1]


def _host(text: str) -> str | None:
    try:
        return str(ipaddress.ip_address(text))
    except ValueError:
        pass
    try:
        name = text.removesuffix(".").encode("idna").decode().lower()
    except UnicodeError:
        return None
    return name if _NAME.fullmatch(name) else None
