"""The server's public port, which lets only the calls of SuperNodes through to the SuperLink.

A SuperLink serves three interfaces on one port, and asks for a key on only one of them. Whoever
reaches the other two can register a key, or run code on the server. So the SuperLink
listens on loopback, and sites connect here.
"""

import asyncio
import contextlib
import socket
import ssl
import threading
import time
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import httpx
import uvicorn
from starlette.applications import Starlette
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route

from fedroot._flower import PIECE_NOT_THERE_YET
from fedroot.server._deploy.hosting.bell import Bell, ring
from fedroot.server._deploy.hosting.folders import ServerFolder
from fedroot.server._deploy.hosting.processes import say

CALLS = frozenset(
    {
        "activate-node",
        "confirm-message-received",
        "deactivate-node",
        "get-fab",
        "get-run",
        "pull-messages",
        "pull-object",
        "push-messages",
        "push-object",
        "send-node-heartbeat",
    }
)
LARGEST_BODY = 16 * 2**20  # Flower cuts arrays into pieces of 5 MiB.
HOLD = 20.0  # seconds; a SuperNode gives up on a call after 30
ASK_AGAIN = 3.0  # seconds between questions to the SuperLink while the bell does not ring
# What the SuperLink answers to a call that is worth holding open.
_NOTHING_YET = {"pull-messages": b"", "pull-object": PIECE_NOT_THERE_YET}

_VERDICTS = {200: "connected", 401: "was turned away: its signature is bad, or a clock is wrong"}
_PER_CONNECTION = {"connection", "content-length", "host", "keep-alive", "transfer-encoding"}


class Gate:
    """Forwards to the SuperLink at `upstream`, and answers 503 while that is None."""

    def __init__(self, trust: ssl.SSLContext, home: Path) -> None:
        self.upstream: str | None = None
        self.app = Starlette(routes=[Route("/v1/fleet/{call}", self._serve, methods=["POST"])])
        self._trust, self._home = trust, home
        self._client = self._new_client()
        self._loop: asyncio.AbstractEventLoop | None = None

    def disconnect(self) -> None:
        """Hang up on the SuperLink, which does not end while a connection is open."""
        self.upstream = None
        client, self._client = self._client, self._new_client()
        if self._loop is not None:
            asyncio.run_coroutine_threadsafe(client.aclose(), self._loop)

    def _new_client(self) -> httpx.AsyncClient:
        limits = httpx.Limits(keepalive_expiry=2)  # before the SuperLink drops an idle connection
        return httpx.AsyncClient(verify=self._trust, trust_env=False, timeout=60, limits=limits)

    async def _serve(self, request: Request) -> Response:
        self._loop = asyncio.get_running_loop()
        call = request.path_params["call"]
        if call not in CALLS:
            return Response(status_code=404)
        body = bytearray()
        try:
            async for piece in request.stream():
                body += piece
                if len(body) > LARGEST_BODY:
                    return Response(status_code=413)
        except ClientDisconnect:
            return Response(status_code=400)
        response = await self._hold(request, call, bytes(body))
        if call == "activate-node" and request.client and response.status_code != 503:
            verdict = _VERDICTS.get(response.status_code, "was turned away")
            say(f"A node at {request.client.host.removeprefix('::ffff:')} {verdict}.")
        return response

    @cached_property
    def _bell(self) -> Bell:
        return Bell(self._home)

    async def _hold(self, request: Request, call: str, body: bytes) -> Response:
        """Forward a call, and keep a site's question open until there is something for it.

        Told that there is nothing yet, a SuperNode sleeps for one to three seconds.
        """
        until = time.monotonic() + HOLD
        while True:
            next_ring = self._bell.next_ring
            response = await self._forward(request, call, body)
            if response.status_code != 200 or response.body != _NOTHING_YET.get(call):
                return response
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(next_ring.wait(), ASK_AGAIN)
            if time.monotonic() > until or await request.is_disconnected():
                return response

    async def _forward(self, request: Request, call: str, body: bytes) -> Response:
        if self.upstream is None:
            return Response(status_code=503)
        headers = [pair for pair in request.headers.raw if pair[0].decode() not in _PER_CONNECTION]
        try:
            answer = await self._client.post(
                f"{self.upstream}/v1/fleet/{call}", content=body, headers=headers
            )
        except httpx.TransportError:
            return Response(status_code=503)
        dropped = _PER_CONNECTION | {"content-encoding", "date", "server"}
        kept = {key: value for key, value in answer.headers.items() if key not in dropped}
        return Response(answer.content, answer.status_code, kept)


@contextlib.contextmanager
def open_gate(folder: ServerFolder, listener: socket.socket) -> Iterator[Gate]:
    """Serve a gate over TLS on `listener`, from a thread."""
    gate = Gate(folder.trust(), folder.home)
    # Without this, each answer's body would wait 40 ms for its header to be acknowledged.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    server = uvicorn.Server(
        uvicorn.Config(
            gate.app,
            ssl_certfile=folder.certificate,
            ssl_keyfile=folder.key,
            log_level="error",
            lifespan="off",
            ws="none",
            proxy_headers=False,
            server_header=False,
            timeout_graceful_shutdown=2,
        )
    )
    server.config.load()  # so that a bad certificate is raised here and not in the thread
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    thread.start()
    try:
        yield gate
    finally:
        gate.upstream = None
        ring(folder.home)  # so that the calls that are held open end
        server.should_exit = True
        thread.join(5)
