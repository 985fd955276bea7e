"""What a site checks before it imports a package that a run names."""

from fedroot import _models
from fedroot._errors import InputError
from fedroot.clients._catalogue import responder
from fedroot.clients._runtime import Client, Responder
from fedroot.clients._site.plan import Plan
from fedroot.clients._site.policy import Policy, refusal


def admit_code(plan: Plan, policy: Policy) -> Responder:
    """What answers the plan's strategy, if the policy names every module that the plan uses."""
    for module in plan.modules():
        if not any(f"{module}.".startswith(f"{allowed}.") for allowed in policy.packages):
            remedy = "The site must install it, and name it in its policy.toml."
            raise refusal("packages", f"The run uses the module {module!r}", remedy)
    for module in plan.modules():
        ours, theirs = _models.installed_version(module), plan.versions.get(module)
        if ours != theirs:
            raise InputError(
                f"It has version {ours!r} of {module}, and the server has {theirs!r}. "
                "Install the same on both."
            )
    if ":" not in (strategy := plan.options["strategy"]):
        return responder()
    half = getattr(_models.installed_class(strategy), "client", None)
    return responder([half] if isinstance(half, type) and issubclass(half, Client) else [])
