"""Which of a device's clients is the primary, in each role."""

import asyncio
import contextlib
from dataclasses import dataclass, field

from finsy.proto import U128, p4r, rpc_code

from p4delegate.p4runtime.status import Code, P4Error, invalid

MAX_CLIENTS = 16  # as on BMv2
MAX_QUEUED_MESSAGES = 4096
"""For a client that is slow to read its stream. Further packet-ins are dropped."""
_RESERVE = 64  # places in a client's queue that packet-ins leave to news of the primary
_GRACE_S = 0.25  # long enough for the end of a stream to be heard after its successor's bid

RoleName = str | int
"""Clients of P4Runtime before 1.4 give a number."""
DEFAULT_ROLE = 0


class Client:
    """One open StreamChannel."""

    def __init__(self) -> None:
        self.role: RoleName | None = None
        """None until the client's first bid."""
        self.election_id: int | None = None
        """A client that bids without one is a backup, and never becomes the primary."""
        self.outbox: asyncio.Queue[p4r.StreamMessageResponse | P4Error | None] = asyncio.Queue()
        """An error or None ends the stream."""
        self.has_left = asyncio.Event()

    def offer(self, message: p4r.StreamMessageResponse) -> None:
        """Queues a message for the client, or drops it if the queue is full."""
        reserve = 0 if message.HasField("arbitration") else _RESERVE
        if self.outbox.qsize() < MAX_QUEUED_MESSAGES - reserve:
            self.outbox.put_nowait(message)


@dataclass(slots=True)
class _Role:
    clients: list[Client] = field(default_factory=list)
    primary: Client | None = None
    highest_id: int | None = None
    description: p4r.Role = field(default_factory=p4r.Role)
    """The role's name or number, as its clients give it."""

    def holder_of(self, election_id: int | None) -> Client | None:
        """Returns the client that has this election id. Many clients may have none."""
        if election_id is None:
            return None
        return next((each for each in self.clients if each.election_id == election_id), None)


class Arbitration:
    """A role's primary is its connected client with the highest election id.

    Every primary may write everything, so a role config, which would narrow that, is refused.
    """

    def __init__(
        self, device_id: int, advice_for_id_0: str = "", *, remembers: bool = False
    ) -> None:
        """If it `remembers`, as the specification has it, no lower id follows one that has left."""
        self.device_id = device_id
        self._advice_for_id_0 = advice_for_id_0
        self._remembers = remembers
        self._roles: dict[RoleName, _Role] = {DEFAULT_ROLE: _Role()}

    def denial(self, other_id: int) -> str:
        """Returns the message for a call that names another device."""
        advice = "" if other_id else self._advice_for_id_0
        return f"this is device {self.device_id}, not {other_id}{advice}"

    async def let_predecessor_leave(
        self, client: Client, update: p4r.MasterArbitrationUpdate
    ) -> None:
        """Waits briefly if the bid's election id is taken.

        A client that closes its stream and opens another may be heard in the wrong order.
        """
        role = self._roles.get(update.role.name or update.role.id, _Role())
        holder = role.holder_of(_election_id_in(update))
        if holder and holder is not client:
            with contextlib.suppress(asyncio.TimeoutError):
                await asyncio.wait_for(holder.has_left.wait(), _GRACE_S)

    def bid(self, client: Client, update: p4r.MasterArbitrationUpdate) -> None:
        """Takes a client's bid and answers it. Raises `P4Error`, which ends the client's stream."""
        name = update.role.name or update.role.id
        role = self._roles.get(name) or _Role(description=update.role)
        self._check_bid(client, update, role)
        if client.role is None:
            role.clients.append(client)
        client.role = name
        client.election_id = _election_id_in(update)
        self._roles[name] = role
        has_new_primary = self._elect(role)
        for each in role.clients if has_new_primary else [client]:
            self._notify(each, role)

    def leave(self, client: Client) -> None:
        """Frees the election id of a client whose stream has ended."""
        if client.role is not None:
            role = self._roles[client.role]
            role.clients.remove(client)
            if self._elect(role):
                for each in role.clients:
                    self._notify(each, role)
            if not (role.clients or self._remembers or client.role == DEFAULT_ROLE):
                del self._roles[client.role]
        client.has_left.set()

    def is_primary(self, client: Client) -> bool:
        """Returns whether the client is the primary of its role."""
        return any(client is role.primary for role in self._roles.values())

    def check_primary(self, election_id: p4r.Uint128 | None, name: RoleName = DEFAULT_ROLE) -> None:
        """Raises `P4Error` unless a call with this election id comes from the role's primary."""
        if (role := self._roles.get(name)) is None:
            raise P4Error(Code.NOT_FOUND, f"no client has the role {name}")
        if election_id is None:
            raise P4Error(Code.PERMISSION_DENIED, "not the primary client: give an election id")
        if role.primary is None or role.primary.election_id != U128.decode(election_id):
            raise P4Error(Code.PERMISSION_DENIED, "not the primary client")

    def tell_primary(self, message: p4r.StreamMessageResponse) -> None:
        """Sends a message to the primary of each role."""
        for role in self._roles.values():
            if role.primary:
                role.primary.offer(message)

    def _check_bid(self, client: Client, update: p4r.MasterArbitrationUpdate, role: _Role) -> None:
        is_first_bid = client.role is None
        if update.device_id != self.device_id:
            code = Code.NOT_FOUND if is_first_bid else Code.FAILED_PRECONDITION
            raise P4Error(code, self.denial(update.device_id))
        if not is_first_bid and client not in role.clients:
            raise P4Error(Code.FAILED_PRECONDITION, "a stream keeps its role; open another")
        if update.role.HasField("config"):
            raise invalid(
                "a role config cannot be enforced here; leave it out for a role that may write"
                " everything"
            )
        if role.holder_of(_election_id_in(update)) not in (None, client):
            raise invalid("Election id already exists")  # finsy looks for these words
        if is_first_bid and sum(len(each.clients) for each in self._roles.values()) >= MAX_CLIENTS:
            raise P4Error(Code.RESOURCE_EXHAUSTED, f"there are {MAX_CLIENTS} clients already")

    def _elect(self, role: _Role) -> bool:
        """Chooses the role's primary, and returns whether that has changed."""
        ids = [each.election_id for each in role.clients]
        if self._remembers:
            ids.append(role.highest_id)
        role.highest_id = max((each for each in ids if each is not None), default=None)
        previous = role.primary
        role.primary = role.holder_of(role.highest_id)
        return role.primary is not previous

    def _notify(self, client: Client, role: _Role) -> None:
        message = p4r.StreamMessageResponse()
        update = message.arbitration
        update.device_id = self.device_id
        if role.highest_id is not None:
            update.election_id.CopyFrom(U128.encode(role.highest_id))
        if role.description.ByteSize():
            update.role.CopyFrom(role.description)
        if client is role.primary:
            update.status.code = rpc_code.OK
            update.status.message = "Is primary"
        else:
            update.status.code = rpc_code.ALREADY_EXISTS if role.primary else rpc_code.NOT_FOUND
            update.status.message = "Is backup"
        client.offer(message)


def _election_id_in(update: p4r.MasterArbitrationUpdate) -> int | None:
    return U128.decode(update.election_id) if update.HasField("election_id") else None
