"""P4Runtime's errors."""

from collections.abc import Sequence

import grpc
from finsy.proto import p4r, rpc_code, rpc_status

Code = grpc.StatusCode
DETAILS_KEY = "grpc-status-details-bin"
_CODES = {code.value[0]: code for code in Code}

# A stock client refuses trailing metadata of more than 8 KB, and then learns nothing of its batch.
_DETAILS_BUDGET, _DETAIL_BYTES = 7600, 20
_DETAIL_TYPE = "/p4.v1.Error"  # the shortest URL that `Any` allows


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
    text_budget = _DETAILS_BUDGET - _DETAIL_BYTES * len(results)
    for result in results:
        detail = result.to_proto() if result else p4r.Error()
        text_budget -= detail.ByteSize()
        if text_budget < 0:
            detail.ClearField("message")
        status.details.add(type_url=_DETAIL_TYPE, value=detail.SerializeToString())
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
