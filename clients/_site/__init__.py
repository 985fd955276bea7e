"""A deployed site: its files, its rules and its answers."""

from typing import TYPE_CHECKING

from fedroot._lazy import front_door

if TYPE_CHECKING:
    from fedroot.clients._site.approvals import Approvals, Proposal
    from fedroot.clients._site.audit import audit_entries
    from fedroot.clients._site.policy import Policy, write_policy
    from fedroot.clients._site.previews import check_columns, check_site, preview
    from fedroot.clients._site.source import choose_file, digest, offered

__getattr__ = front_door(__name__)
