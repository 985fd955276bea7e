"""The client half of each algorithm, served by one Flower ClientApp."""

from typing import TYPE_CHECKING

from fedroot._lazy import front_door

if TYPE_CHECKING:
    from fedroot.clients._catalogue import responder
    from fedroot.clients._flower import client_app
    from fedroot.clients._masking import MaskingResponder, SimulatedKeyring
    from fedroot.clients._probes import Queries
    from fedroot.clients._runtime import CheckedOperator, Client, Ledger
    from fedroot.clients._site import (
        Approvals,
        Policy,
        Proposal,
        audit_entries,
        check_columns,
        check_site,
        choose_file,
        digest,
        offered,
        preview,
        write_policy,
    )

__all__ = ["CheckedOperator", "Client", "client_app"]
__getattr__ = front_door(__name__)
