"""A site's worker: the one process that opens its data, and that lives through a whole run.

It runs the fedroot that is installed at the site. The site's SuperNode starts it, and hands it one
request at a time through a socket on its standard input. No code ever comes that way.
"""

import sys
import traceback
from contextlib import suppress
from multiprocessing.connection import Connection

from flwr.app import Context, Error, Message

from fedroot._flower import APP_FAILED, ensure_identity
from fedroot.clients._site.app import app

IDLE_SECONDS = 60.0  # after which the worker ends, and so gives its memory back


def serve(node: Connection) -> None:
    """Answer requests until the SuperNode hangs up or has none for a while."""
    ensure_identity()
    with suppress(EOFError, ConnectionError):
        while node.poll(IDLE_SECONDS):
            node.send(answer(*node.recv()))


def answer(request: Message, context: Context) -> Message:
    """The site's reply. The text of an unforeseen error may quote rows, so it stays here."""
    try:
        return app(request, context)
    except Exception as error:
        traceback.print_exc()
        cause = str(error) if isinstance(error, ModuleNotFoundError) else type(error).__name__
        print(f"fedroot: A request failed: {cause}. See supernode.log.", flush=True)
        reason = f"{cause}. The site's supernode.log has the details"
        return Message(Error(APP_FAILED, reason), reply_to=request)


if __name__ == "__main__":
    serve(Connection(sys.stdin.fileno()))
