"""Which of a device's clients is the primary, in each role."""

import asyncio
import contextlib
from dataclasses import dataclass, field

from finsy.proto import U128, p4r, rpc_code

from p4delegate.p4runtime.status import Code, P4Error, invalid

MAX_CLIENTS = 16
MAX_QUEUED_MESSAGES = 4096
"""For a client that is slow to read its stream. Further packet-ins are dropped."""
_RESERVE = 64
_GRACE_S = 0.25

RoleName = str | int
"""Clients of P4Runtime before 1.4 give a number."""
DEFAULT_ROLE = 0


class Client:
    """One open StreamChannel."""

    def __init__(self) -> None:
        self.election_id: int | None = None
        self.role: RoleName = DEFAULT_ROLE
        self.outbox: asyncio.Queue[p4r.StreamMessageResponse | P4Error | None] = asyncio.Queue()
        """An error or None ends the stream."""
        self.has_left = asyncio.Event()

    def offer(self, message: p4r.StreamMessageResponse) -> None:
        """The last places in the queue are kept for news of the primary."""
        reserve = 0 if message.HasField("arbitration") else _RESERVE
        if self.outbox.qsize() < MAX_QUEUED_MESSAGES - reserve:
            self.outbox.put_nowait(message)


@dataclass(slots=True)
class _Role:
    clients: dict[int, Client] = field(default_factory=dict)
    """By election id."""
    primary: Client | None = None
    highest_id: int = 0
    description: p4r.Role = field(default_factory=p4r.Role)
    """As its primary last gave it. The meaning of a config is not specified, so it bars nothing."""


class Arbitration:
    """As on BMv2, a role's primary is its connected client with the highest election id."""

    def __init__(
        self, device_id: int, advice_for_id_0: str = "", *, remembers: bool = False
    ) -> None:
        """If it `remembers`, as the specification has it, no lower id follows one that has left."""
        self.device_id, self._advice_for_id_0, self._remembers = (
            device_id,
            advice_for_id_0,
            remembers,
        )
        self._roles: dict[RoleName, _Role] = {DEFAULT_ROLE: _Role()}

    def denial(self, other_id: int) -> str:
        advice = "" if other_id else self._advice_for_id_0
        return f"this is device {self.device_id}, not {other_id}{advice}"

    async def let_predecessor_leave(
        self, client: Client, update: p4r.MasterArbitrationUpdate
    ) -> None:
        """A client that closes its stream and opens another may be heard in the wrong order."""
        role = self._roles.get(update.role.name or update.role.id, _Role())
        if (holder := role.clients.get(U128.decode(update.election_id), client)) is not client:
            with contextlib.suppress(asyncio.TimeoutError):
                await asyncio.wait_for(holder.has_left.wait(), _GRACE_S)

    def bid(self, client: Client, update: p4r.MasterArbitrationUpdate) -> None:
        name, election_id = update.role.name or update.role.id, U128.decode(update.election_id)
        if update.device_id != self.device_id:
            code = Code.NOT_FOUND if client.election_id is None else Code.FAILED_PRECONDITION
            raise P4Error(code, self.denial(update.device_id))
        if client.election_id is not None and name != client.role:
            raise P4Error(Code.FAILED_PRECONDITION, "a stream keeps its role; open another")
        role = self._roles.get(name, _Role())
        if role.clients.get(election_id, client) is not client:
            raise invalid("Election id already exists")  # finsy looks for these words
        if client.election_id is not None:
            del role.clients[client.election_id]
        elif sum(len(each.clients) for each in self._roles.values()) >= MAX_CLIENTS:
            raise P4Error(Code.RESOURCE_EXHAUSTED, f"there are {MAX_CLIENTS} clients already")
        client.election_id, client.role = election_id, name
        role.clients[election_id], self._roles[name] = client, role
        is_news = self._elect(role)
        if client is role.primary and update.role != role.description:
            role.description, is_news = p4r.Role.FromString(update.role.SerializeToString()), True
        for each in role.clients.values() if is_news else [client]:
            self._notify(each, role)

    def leave(self, client: Client) -> None:
        if client.election_id is not None:
            role = self._roles[client.role]
            del role.clients[client.election_id]
            for each in role.clients.values() if self._elect(role) else ():
                self._notify(each, role)
            if not (role.clients or self._remembers or client.role == DEFAULT_ROLE):
                del self._roles[client.role]
        client.has_left.set()

    def is_primary(self, client: Client) -> bool:
        return client is self._roles.get(client.role, _Role()).primary

    def check_primary(self, election_id: p4r.Uint128 | None, name: RoleName = DEFAULT_ROLE) -> None:
        """A device that nobody has claimed also takes writes that carry no election id."""
        if (role := self._roles.get(name)) is None:
            raise P4Error(Code.NOT_FOUND, f"no client has the role {name}")
        if election_id is None and not any(each.clients for each in self._roles.values()):
            return
        given = 0 if election_id is None else U128.decode(election_id)
        if role.primary is None or role.primary.election_id != given:
            raise P4Error(Code.PERMISSION_DENIED, "not the primary client")

    def tell_primary(self, message: p4r.StreamMessageResponse) -> None:
        """That of each role."""
        for role in self._roles.values():
            if role.primary:
                role.primary.offer(message)

    def _elect(self, role: _Role) -> bool:
        """Whether the primary has changed."""
        role.highest_id = max([role.highest_id * self._remembers, *role.clients])
        previous, role.primary = role.primary, role.clients.get(role.highest_id)
        return role.primary is not previous

    def _notify(self, client: Client, role: _Role) -> None:
        message = p4r.StreamMessageResponse()
        update, status = message.arbitration, message.arbitration.status
        update.device_id = self.device_id
        update.election_id.CopyFrom(U128.encode(role.highest_id))
        if role.description.ByteSize():
            update.role.CopyFrom(role.description)
        if client is role.primary:
            status.code, status.message = rpc_code.OK, "Is primary"
        else:
            status.code = rpc_code.ALREADY_EXISTS if role.primary else rpc_code.NOT_FOUND
            status.message = "Is backup"
        client.offer(message)
