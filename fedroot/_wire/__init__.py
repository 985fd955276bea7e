"""What passes between a server and its clients, and its form on the wire."""

from fedroot._wire.masks import *  # noqa: F403
from fedroot._wire.messages import *  # noqa: F403
from fedroot._wire.models import ROUND_KEY, WEIGHT_KEY, ModelShape, read_config
from fedroot._wire.nesting import (
    WrappedReply,
    flatten,
    is_stateful,
    layers,
    per_client_fields,
    unflatten,
    verb_of,
)
from fedroot._wire.records import (
    HELLO,
    Fault,
    all_finite,
    cast_arrays,
    count_bytes,
    decode,
    encode,
    encode_arrays,
    is_finite,
)
from fedroot._wire.single_record import unwrap, wrap
from fedroot._wire.totals import (
    Form,
    Largest,
    Precise,
    Total,
    bin_of,
    form_of,
    read_total,
    upper_edge,
)
