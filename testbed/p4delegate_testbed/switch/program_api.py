"""A loaded program's entities, through P4Runtime and with BMv2's answers."""

from collections.abc import Callable, Iterable

from finsy.proto import p4i, p4r

from p4delegate.p4runtime import messages
from p4delegate.p4runtime.schema import table_schemas
from p4delegate.p4runtime.status import Code, P4Error, invalid, unimplemented
from p4delegate_testbed.switch.dataplane.actions import NO_CALL, ActionProfile
from p4delegate_testbed.switch.dataplane.counters import CounterArray
from p4delegate_testbed.switch.dataplane.meters import MeterArray
from p4delegate_testbed.switch.dataplane.state import Json
from p4delegate_testbed.switch.dataplane.tables import Table
from p4delegate_testbed.switch.device_config import load_program
from p4delegate_testbed.switch.entities.actions import Actions
from p4delegate_testbed.switch.entities.common import known, not_found, refused, selected
from p4delegate_testbed.switch.entities.counters import CounterApi
from p4delegate_testbed.switch.entities.digests import DigestApi
from p4delegate_testbed.switch.entities.meters import MeterApi
from p4delegate_testbed.switch.entities.packets import ControllerHeader
from p4delegate_testbed.switch.entities.profiles import ProfileApi
from p4delegate_testbed.switch.entities.replication import ReplicationApi
from p4delegate_testbed.switch.entities.tables import TableApi
from p4delegate_testbed.switch.errors import UnsupportedError
from p4delegate_testbed.switch.pipeline import Pipeline

_MALFORMED = (ValueError, LookupError, TypeError, AttributeError, StopIteration, RecursionError)


class ProgramApi:
    def __init__(
        self,
        config: p4r.ForwardingPipelineConfig,
        port_is_up: Callable[[int], bool] = lambda port: True,
        kind: Callable[[Json, Callable[[int], bool]], Pipeline] = Pipeline,
    ) -> None:
        """`port_is_up` is asked about the ports that members of groups watch."""
        p4info = config.p4info
        try:
            self.pipeline = kind(load_program(config.p4_device_config), port_is_up)
            self._bind_tables(p4info)
            self._bind_arrays(p4info)
        except UnsupportedError as error:
            raise P4Error(Code.UNIMPLEMENTED, f"the embedded switch cannot run {error}") from None
        except _MALFORMED as error:
            raise invalid(f"not p4c's JSON for BMv2 and this P4Info: {error!r}") from None
        self.digests = {each.preamble.id: DigestApi(each) for each in p4info.digests}
        self.packet_in = ControllerHeader(p4info, "packet_in")
        self.packet_out = ControllerHeader(p4info, "packet_out")
        self._replication = ReplicationApi(self.pipeline)

    def write(self, update: p4r.Update) -> None:
        kind, name = update.type, update.entity.WhichOneof("entity")
        if name is None:
            raise refused("the update has no entity")
        match request := getattr(update.entity, name):
            case p4r.TableEntry():
                known(self.tables, request.table_id).write(kind, request)
            case p4r.DirectCounterEntry():
                known(self.tables, request.table_entry.table_id).write_counter(kind, request)
            case p4r.DirectMeterEntry():
                known(self.tables, request.table_entry.table_id).write_meter(kind, request)
            case p4r.ActionProfileMember():
                known(self._profiles, request.action_profile_id).write_member(kind, request)
            case p4r.ActionProfileGroup():
                known(self._profiles, request.action_profile_id).write_group(kind, request)
            case p4r.CounterEntry():
                known(self._counters, request.counter_id).write(kind, request)
            case p4r.MeterEntry():
                known(self._meters, request.meter_id).write(kind, request)
            case p4r.PacketReplicationEngineEntry():
                self._replication.write(kind, request)
            case p4r.DigestEntry():
                self._digest(request.digest_id).write(kind, request)
            case _:  # BMv2 has no access to registers, value sets and externs either
                raise unimplemented(f"writing a {name}")

    def read(self, entity: p4r.Entity) -> list[p4r.Entity]:
        name = entity.WhichOneof("entity")
        if name is None or name == "extern_entry":
            raise refused("there is no such kind of entity")
        return [found for part in self._read(name, getattr(entity, name)) for found in part]

    def forwarding_state(self) -> list[p4r.Entity]:
        """What a new pipeline can take over, in an order in which it can be inserted."""
        profiles = [each for each in self._profiles.values() if not each.has_one_shots]
        tables = [each for each in self.tables.values() if not each.schema.is_const]
        parts = [
            *(each.read_members(0) for each in profiles),
            *(each.read_groups(0) for each in profiles),
            *(each.read(p4r.TableEntry()) for each in tables),
            *map(self.read, (messages.all_multicast_groups(), messages.all_clone_sessions())),
        ]
        return [entity for part in parts for entity in part]

    def _read(self, name: str, request: object) -> Iterable[list[p4r.Entity]]:
        match request:
            case p4r.TableEntry():
                return [each.read(request) for each in selected(self.tables, request.table_id)]
            case p4r.DirectCounterEntry():
                return [self._one_table(request).read_counters(request.table_entry)]
            case p4r.DirectMeterEntry():
                return [self._one_table(request).read_meters(request.table_entry)]
            case p4r.ActionProfileMember():
                profiles = selected(self._profiles, request.action_profile_id)
                return [each.read_members(request.member_id) for each in profiles]
            case p4r.ActionProfileGroup():
                profiles = selected(self._profiles, request.action_profile_id)
                return [each.read_groups(request.group_id) for each in profiles]
            case p4r.CounterEntry():
                return [each.read(request) for each in selected(self._counters, request.counter_id)]
            case p4r.MeterEntry():
                return [each.read(request) for each in selected(self._meters, request.meter_id)]
            case p4r.PacketReplicationEngineEntry():
                return [self._replication.read(request)]
            case p4r.DigestEntry() if request.digest_id:
                return [self._digest(request.digest_id).read()]
        raise unimplemented(f"reading this {name}")

    def _one_table(self, request: p4r.DirectCounterEntry | p4r.DirectMeterEntry) -> TableApi:
        if request.HasField("table_entry") and not request.table_entry.table_id:
            raise unimplemented("reading the direct resources of all tables")
        return known(self.tables, request.table_entry.table_id)

    def _digest(self, digest_id: int) -> DigestApi:
        if digest_id not in self.digests:
            raise not_found("digest")
        return self.digests[digest_id]

    def _bind_tables(self, p4info: p4i.P4Info) -> None:
        """p4c may optimise away what the P4Info still has. That gets a stand-in with no room."""
        resources, schemas = self.pipeline.resources, table_schemas(p4info).values()
        self._profiles: dict[int, ProfileApi] = {}
        for declared in p4info.action_profiles:
            profile_id = declared.preamble.id
            profile = resources.profiles.get(declared.preamble.name) or ActionProfile()
            shared = {
                i: a for s in schemas if s.profile_id == profile_id for i, a in s.actions.items()
            }
            actions = Actions(shared, profile.action_ids, resources.action_names)
            self._profiles[profile_id] = ProfileApi(
                profile_id, declared.max_group_size, profile, actions
            )
        units = {each.direct_table_id: each.spec.unit for each in p4info.direct_counters}
        self.tables: dict[int, TableApi] = {}
        for schema in schemas:
            table = resources.tables.get(schema.name) or Table(schema.layout, 0, 0, NO_CALL)
            actions = Actions(schema.actions, table.action_ids, resources.action_names)
            its_profile, unit = self._profiles.get(schema.profile_id), units.get(schema.id, 0)
            self.tables[schema.id] = TableApi(schema, table, actions, its_profile, unit)

    def _bind_arrays(self, p4info: p4i.P4Info) -> None:
        resources = self.pipeline.resources
        no_counters, no_meters = CounterArray(0), MeterArray(0, counts_bytes=False)
        self._counters = {
            each.preamble.id: CounterApi(
                each, resources.counters.get(each.preamble.name, no_counters)
            )
            for each in p4info.counters
        }
        self._meters = {
            each.preamble.id: MeterApi(each, resources.meters.get(each.preamble.name, no_meters))
            for each in p4info.meters
        }
