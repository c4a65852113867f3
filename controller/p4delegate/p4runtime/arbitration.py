"""Which of a device's clients is the primary."""

import asyncio
import contextlib

from finsy.proto import U128, p4r, rpc_code

from p4delegate.p4runtime.status import Code, P4Error, invalid, unimplemented

MAX_CLIENTS = 16
MAX_QUEUED_MESSAGES = 4096
"""For a client that is slow to read its stream. Further packet-ins are dropped."""
_RESERVE = 64
_GRACE_S = 0.25


class Client:
    """One open StreamChannel."""

    def __init__(self) -> None:
        self.election_id: int | None = None
        self.outbox: asyncio.Queue[p4r.StreamMessageResponse | P4Error | None] = asyncio.Queue()
        """An error or None ends the stream."""
        self.has_left = asyncio.Event()

    def offer(self, message: p4r.StreamMessageResponse) -> None:
        """The last places in the queue are kept for news of the primary."""
        reserve = 0 if message.HasField("arbitration") else _RESERVE
        if self.outbox.qsize() < MAX_QUEUED_MESSAGES - reserve:
            self.outbox.put_nowait(message)


class Arbitration:
    """As on BMv2, the primary is the connected client with the highest election id."""

    def __init__(self, device_id: int, advice_for_id_0: str = "") -> None:
        self.device_id, self._advice_for_id_0 = device_id, advice_for_id_0
        self.primary: Client | None = None
        self._clients: dict[int, Client] = {}

    def denial(self, other_id: int) -> str:
        return f"this is device {self.device_id}, not {other_id}" + self._advice_for_id_0 * (
            not other_id
        )

    async def let_predecessor_leave(self, client: Client, election_id: p4r.Uint128) -> None:
        """A client that closes its stream and opens another may be heard in the wrong order."""
        if (holder := self._clients.get(U128.decode(election_id), client)) is not client:
            with contextlib.suppress(asyncio.TimeoutError):
                await asyncio.wait_for(holder.has_left.wait(), _GRACE_S)

    def bid(self, client: Client, update: p4r.MasterArbitrationUpdate) -> None:
        if update.device_id != self.device_id:
            code = Code.NOT_FOUND if client.election_id is None else Code.FAILED_PRECONDITION
            raise P4Error(code, self.denial(update.device_id))
        if update.role.name or update.role.id or update.role.HasField("config"):
            raise unimplemented("a role other than the default")
        election_id = U128.decode(update.election_id)
        if self._clients.get(election_id, client) is not client:
            raise invalid("Election id already exists")  # finsy looks for these words
        if client.election_id is not None:
            del self._clients[client.election_id]
        elif len(self._clients) >= MAX_CLIENTS:
            raise P4Error(Code.RESOURCE_EXHAUSTED, f"there are {MAX_CLIENTS} clients already")
        client.election_id = election_id
        self._clients[election_id] = client
        if not self._elect():
            self._notify(client)

    def leave(self, client: Client) -> None:
        if client.election_id is not None:
            del self._clients[client.election_id]
            self._elect()
        client.has_left.set()

    def check_primary(self, election_id: p4r.Uint128 | None) -> None:
        """A device that nobody has claimed also takes writes that carry no election id."""
        claimed = self.primary.election_id if self.primary else None
        if claimed != (None if election_id is None else U128.decode(election_id)) and not (
            claimed == 0 and election_id is None
        ):
            raise P4Error(Code.PERMISSION_DENIED, "not the primary client")

    def tell_primary(self, message: p4r.StreamMessageResponse) -> None:
        if self.primary:
            self.primary.offer(message)

    def _elect(self) -> bool:
        """True if the primary changed, and everyone has been told."""
        previous = self.primary
        self.primary = self._clients[max(self._clients)] if self._clients else None
        if self.primary is not previous:
            for client in self._clients.values():
                self._notify(client)
        return self.primary is not previous

    def _notify(self, client: Client) -> None:
        message = p4r.StreamMessageResponse()
        update = message.arbitration
        update.device_id = self.device_id
        update.election_id.CopyFrom(U128.encode(max(self._clients)))
        is_primary = client is self.primary
        update.status.code = rpc_code.OK if is_primary else rpc_code.ALREADY_EXISTS
        update.status.message = "Is primary" if is_primary else "Is backup"
        client.offer(message)
