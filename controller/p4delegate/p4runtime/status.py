"""P4Runtime's errors."""

from __future__ import annotations

from collections.abc import Sequence

import grpc
from finsy.proto import p4r, rpc_code, rpc_status

Code = grpc.StatusCode

# Clients refuse trailing metadata of more than 8 KB, and then learn nothing about their batch.
_TEXT_BUDGET = 1500


class P4Error(Exception):
    """The failure of one call, or of one update in a batch."""

    def __init__(self, code: Code, message: str) -> None:
        super().__init__(message)
        self.code = code
        self.message = message

    @classmethod
    def from_number(cls, code: int, message: str) -> P4Error:
        return cls(next((c for c in Code if c.value[0] == code), Code.UNKNOWN), message)

    def to_proto(self) -> p4r.Error:
        return p4r.Error(canonical_code=self.code.value[0], message=self.message)


def invalid(message: str) -> P4Error:
    return P4Error(Code.INVALID_ARGUMENT, message)


def unimplemented(what: str) -> P4Error:
    return P4Error(Code.UNIMPLEMENTED, f"{what} is not supported")


def batch_status(results: Sequence[P4Error | None]) -> rpc_status.Status:
    """The status of a Write in which some updates failed, with a detail for every update."""
    status = rpc_status.Status(code=rpc_code.UNKNOWN, message="one or more updates failed")
    budget = _TEXT_BUDGET
    for result in results:
        detail = result.to_proto() if result else p4r.Error()
        budget -= len(detail.message)
        if budget < 0:
            detail.ClearField("message")
        status.details.add().Pack(detail)
    return status
