"""P4Runtime's errors."""

from collections.abc import Sequence

import grpc
from finsy.proto import p4r, rpc_code, rpc_status

Code = grpc.StatusCode
DETAILS_KEY = "grpc-status-details-bin"
_CODES = {code.value[0]: code for code in Code}

# Clients refuse trailing metadata of more than 8 KB, and then learn nothing about their batch.
_TEXT_BUDGET = 1500


class P4Error(Exception):
    """The failure of one call, or of one update in a batch."""

    def __init__(self, code: Code, message: str) -> None:
        super().__init__(message)
        self.code = code
        self.message = message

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


def batch_results(error: grpc.aio.AioRpcError) -> list[P4Error | None]:
    """What `batch_status` was made from; nothing if the call failed as a whole."""
    encoded = dict(iter(error.trailing_metadata() or ())).get(DETAILS_KEY)
    status = rpc_status.Status.FromString(encoded if isinstance(encoded, bytes) else b"")
    details = [p4r.Error.FromString(detail.value) for detail in status.details]
    return [
        P4Error(_CODES.get(code, Code.UNKNOWN), each.message)
        if (code := each.canonical_code)
        else None
        for each in details
    ]
