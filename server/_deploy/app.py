"""The ServerApp of a deployed run. Its order, and all that it has to say, are in a spool."""

import logging
import os
import threading
import time
import traceback
from contextlib import ExitStack
from pathlib import Path

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from fedroot._errors import ClientsGoneError, FedrootError
from fedroot.server._deploy.job import DeployedJob, Order
from fedroot.server._deploy.run_list import Entry, claim_folder
from fedroot.server._deploy.sites import Sites
from fedroot.server._deploy.spool import Spool
from fedroot.server._run import Row

GRACE_SECONDS = 3.0  # for the round under way to end, once the run is asked to stop

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    """Carry out the order that the run's configuration names."""
    home = Path(os.environ["FLWR_HOME"])
    spool = Spool(home, str(context.run_config["order"]))
    threading.Thread(target=_end_with_parent, args=[os.getppid()], daemon=True).start()
    logging.getLogger("fedroot").addHandler(_Remarks(spool))
    carry_out(grid, spool, home.parent)


def carry_out(grid: Grid, spool: Spool, server: Path) -> None:
    """Run the spool's order. The last event has its `status` and `message`."""
    entry = None

    def end(status: str, message: str) -> None:
        if entry is not None:
            entry.update(status=status)
        spool.send(status=status, message=message)

    with spool.held(), ExitStack() as listed:
        spool.send(alive=True)
        try:
            if spool.stop_asked():
                raise KeyboardInterrupt
            order = Order.from_json(spool.order())
            entry = Entry(server, order.id)
            listed.enter_context(entry.held())
            with claim_folder(Path(order.out)):
                result = _job(grid, order, spool, entry, server).run()
            end(result.status, result.message)
        except KeyboardInterrupt:
            end("interrupted", "")
        except ClientsGoneError as error:
            end("incomplete", str(error))
        except FedrootError as error:
            end("failed", str(error))
        except Exception:
            end("crashed", traceback.format_exc())
            raise


def _job(grid: Grid, order: Order, spool: Spool, entry: Entry, server: Path) -> DeployedJob:
    wanted_at = time.monotonic()

    def interrupted() -> bool:
        return spool.stop_asked() or entry.is_cancelled()

    def show(row: Row) -> None:
        entry.update(status="running", round=row["round"])
        spool.send(row=row)

    def check() -> None:
        nonlocal wanted_at
        if not interrupted():
            wanted_at = time.monotonic()
        elif time.monotonic() - wanted_at > GRACE_SECONDS:
            raise KeyboardInterrupt

    def tell(text: str) -> None:
        spool.send(remark=text)

    def connect() -> Sites:
        timeout = order.options.timeout
        assert timeout is not None, "a deployed run has a timeout"
        return Sites(
            grid,
            order.sites,
            home=spool.home,
            timeout=timeout,
            patience=order.patience,
            tell=tell,
            check=check,
        )

    return DeployedJob(
        order,
        connect,
        place={"server": str(server), "order": spool.name},
        tell=tell,
        show=show,
        interrupted=interrupted,
        began=lambda: spool.send(began=True),
    )


def _end_with_parent(parent: int) -> None:
    """Flower misses its parent's end where nothing reaps it, as in many containers."""
    while os.getppid() == parent:
        time.sleep(1)
    time.sleep(3)  # for Flower's own, gentler exit
    os._exit(1)


class _Remarks(logging.Handler):
    """Passes the protocol's warnings on to whoever submitted the run."""

    def __init__(self, spool: Spool) -> None:
        super().__init__(logging.WARNING)
        self._spool = spool

    def emit(self, record: logging.LogRecord) -> None:
        self._spool.send(remark=record.getMessage())
