"""FedQuasiNewton, the client's half. It keeps nothing between rounds.

down     x
up       f_i(x) and G_i x;  from a linear model, also the Hessian's diagonal and bias column
"""

import numpy as np

from fedroot._errors import NotFiniteError
from fedroot._wire import Derivatives, Differentiate
from fedroot.clients._runtime import CheckedOperator, Client


class QuasiNewtonClient(Client):
    @staticmethod
    def differentiate(G: CheckedOperator, request: Differentiate) -> Derivatives:
        """A trial step may go too far, so the operator is not to blame for an overflow there."""
        if request.ceiling is None:
            return _derivatives(G, request, G.objective(request.x))
        try:
            with np.errstate(all="ignore"):
                if (objective := G.objective(request.x)) <= request.ceiling:
                    return _derivatives(G, request, objective)
        except NotFiniteError:
            pass
        return Derivatives(outside=1)


def _derivatives(G: CheckedOperator, request: Differentiate, objective: float) -> Derivatives:
    reply = Derivatives(objective=objective, size=abs(objective))
    if request.linear and (columns := G._columns()):
        reply.gradient, reply.diagonal, bias_column = columns.derivatives(request.x)
        reply.ridge, reply.bias_column = columns.ridge, bias_column if request.bias else None
    else:
        reply.gradient = G(request.x)
    return reply
