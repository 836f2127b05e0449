"""xorcast's public Python API, which docs/guides/python.md describes. Later releases only add to it."""

from ..server import MergeRule, MergeRuleError, PendingRequest, QueueView
from ..shared import UserError
from ._client import Client, run_client
from ._server import Server, run_server
from ._simulator import GainResult, simulate_gain

__all__ = [
    "Client",
    "GainResult",
    "MergeRule",
    "MergeRuleError",
    "PendingRequest",
    "QueueView",
    "Server",
    "UserError",
    "run_client",
    "run_server",
    "simulate_gain",
]
