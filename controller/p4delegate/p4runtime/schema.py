"""Checks table entries against a P4Info, and converts them to and from matches and actions."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass

from finsy.proto import p4i, p4r

from p4delegate.model.match import Field, KeyLayout, Match, Range, RangeMatch
from p4delegate.model.rule import Action
from p4delegate.p4runtime.padding import Padding, make_writable
from p4delegate.p4runtime.status import Code, P4Error, invalid

MAX_METADATA_BYTES = 2048

_CACHE_SIZE = 4096
_number = int.from_bytes
_Kind = p4i.MatchField
_TABLE_ONLY, _DEFAULT_ONLY = p4i.ActionRef.TABLE_ONLY, p4i.ActionRef.DEFAULT_ONLY
_KIND_NAMES = {
    _Kind.EXACT: "exact",
    _Kind.LPM: "lpm",
    _Kind.TERNARY: "ternary",
    _Kind.RANGE: "range",
    _Kind.OPTIONAL: "optional",
}


def to_bytes(number: int) -> bytes:
    """The canonical form: as short as possible, but not empty."""
    return number.to_bytes((number.bit_length() + 7) // 8 or 1, "big")


def from_bytes(data: bytes, width: int, name: str) -> int:
    """As on BMv2, no bytes mean 0."""
    number = int.from_bytes(data, "big")
    if number >> width:
        raise invalid(f"{name} has only {width} bits")
    return number


@dataclass(frozen=True, slots=True)
class Parameter:
    id: int
    name: str
    width: int


@dataclass(frozen=True, slots=True)
class ActionSchema:
    id: int
    name: str
    alias: str
    parameters: tuple[Parameter, ...]
    scope: int

    def parse(self, action: p4r.Action) -> Action:
        given = {param.param_id: param.value for param in action.params}
        arguments = [
            from_bytes(given[p.id], p.width, p.name) for p in self.parameters if p.id in given
        ]
        if not len(arguments) == len(self.parameters) == len(action.params):
            raise invalid(f"{self.alias} takes ({', '.join(p.name for p in self.parameters)})")
        return Action(self.id, tuple(arguments))

    def fill(self, target: p4r.Action, arguments: tuple[int, ...]) -> None:
        target.action_id = self.id
        for parameter, argument in zip(self.parameters, arguments, strict=True):
            target.params.add(param_id=parameter.id, value=to_bytes(argument))


class TableSchema:
    def __init__(self, p4info: p4i.P4Info, table: p4i.Table) -> None:
        self.id = table.preamble.id
        self.name = table.preamble.name
        self.alias = table.preamble.alias
        self.size = table.size
        self.layout = KeyLayout((field.name, field.bitwidth) for field in table.match_fields)
        self.has_const_default = bool(table.const_default_action_id)
        self.is_const = table.is_const_table
        self.has_idle_timeout = table.idle_timeout_behavior == p4i.Table.NOTIFY_CONTROL
        counters = [each for each in p4info.direct_counters if each.direct_table_id == self.id]
        self.has_counter = bool(counters)
        self.counter_unit = counters[0].spec.unit if counters else p4i.CounterSpec.UNSPECIFIED
        self.has_meter = any(m.direct_table_id == self.id for m in p4info.direct_meters)
        self.counts_rules = self.has_counter or self.has_meter or self.has_idle_timeout
        """Whether the switch keeps anything for each of its rules."""
        self.profile_id = table.implementation_id
        self.has_classes = False
        """Whether it describes a shared table's entries, which answer with classes."""
        self.fields: dict[int, tuple[Field, str]] = {
            field.id: (self.layout[field.name], _KIND_NAMES.get(field.match_type, "other"))
            for field in table.match_fields
        }
        self.padding = Padding(self.fields)
        self._field_facts = {n: (f, k, f.shift, f.full_mask) for n, (f, k) in self.fields.items()}
        self.checked_mask = functools.lru_cache(_CACHE_SIZE)(self._check_mask)
        """Returns a key's mask if the table allows it. Rules then share the number's memory."""
        kinds = [kind for _, kind in self.fields.values()]
        self.needs_priority = not {"exact", "lpm"}.issuperset(kinds)
        self.exact_bits = sum(f.matching(0).mask for f, k in self.fields.values() if k == "exact")
        declared = {action.preamble.id: action for action in p4info.actions}
        self.actions = {ref.id: _action_schema(declared[ref.id], ref) for ref in table.action_refs}
        self._known_action = functools.lru_cache(_CACHE_SIZE)(self._parse_action)

    def action(self, alias: str) -> ActionSchema:
        return next(action for action in self.actions.values() if action.alias == alias)

    def parse_key(self, entry: p4r.TableEntry) -> tuple[Match, int]:
        """The match as it is written and the priority, which together identify an entry."""
        value = mask = 0
        ranges: dict[str, Range] = {}
        for item in entry.match:
            if (facts := self._field_facts.get(item.field_id)) is None:
                raise invalid(f"{self.alias} has no field with id {item.field_id}")
            field, kind, shift, full = facts
            if kind == "ternary":
                given = item.ternary
                its_value, its_mask = _number(given.value, "big"), _number(given.mask, "big")
            elif kind == "lpm" and (length := (prefix := item.lpm).prefix_len) > 0:
                its_value, its_mask = _number(prefix.value, "big"), full >> length ^ full
                its_mask *= length <= field.width
            elif kind == "range":
                if field.name in ranges:
                    raise invalid(f"{field.name} is matched twice")
                ranges[field.name] = _parse_range(item, field)
                continue
            else:
                its_value = its_mask = 0
            if not 0 < its_mask <= full or its_value & its_mask != its_value:
                its_value, its_mask = parse_field(item, field, kind)  # the slow way, with reasons
            if mask >> shift & full:
                raise invalid(f"{field.name} is matched twice")
            value |= its_value << shift
            mask |= its_mask << shift
        match = Match(value, self.checked_mask(mask))
        priority = self.checked_priority(entry.priority)
        if self.padding.shifts_prefixes:
            self.padding.check_prefixes(match)
        return _narrowed(match, ranges.values()) if ranges else match, priority

    def checked_priority(self, priority: int) -> int:
        """Returns an entry's priority, or raises `P4Error` if the table does not allow it."""
        if priority < 0 or bool(priority) != self.needs_priority:
            raise invalid(f"the priority must be {'above 0' if self.needs_priority else '0'}")
        return priority

    def _check_mask(self, mask: int) -> int:
        if self.exact_bits & ~mask:
            raise invalid(f"an exact field of {self.alias} is missing")
        return mask

    def parse_request(self, entry: p4r.TableEntry) -> tuple[Match, int]:
        """As `parse_key`, for what a client sends: BMv2 refuses one form that it reads back."""
        self.padding.check_ranges(entry)
        return self.parse_key(entry)

    def parse_action(self, entry: p4r.TableEntry) -> Action:
        return self._known_action(entry.action.SerializeToString(), entry.is_default_action)

    def _parse_action(self, encoded: bytes, is_default: bool) -> Action:
        action = p4r.TableAction.FromString(encoded)
        if (schema := self.actions.get((call := action.action).action_id)) is None:
            if not action.HasField("action"):
                raise invalid("the entry needs an action, given directly")
            raise invalid(f"{self.alias} has no action with id {call.action_id}")
        if schema.scope == (_TABLE_ONLY if is_default else _DEFAULT_ONLY):
            raise P4Error(Code.PERMISSION_DENIED, f"{schema.alias} is not for this kind of entry")
        return schema.parse(call)

    def check_default_entry(self, entry: p4r.TableEntry, kind: int) -> None:
        """For a write of the given `Update` type."""
        if kind != p4r.Update.MODIFY:
            raise invalid("the default entry can only be modified")
        if entry.match or entry.priority:
            raise invalid("the default entry has no match and no priority")
        if self.profile_id:
            raise invalid(f"{self.alias} has an action profile, so its default entry is fixed")
        if self.has_const_default:
            raise P4Error(Code.PERMISSION_DENIED, f"{self.alias} has a constant default action")
        if entry.idle_timeout_ns:
            raise invalid("the default entry has no idle timeout")

    def check_extras(self, entry: p4r.TableEntry) -> None:
        """What an inserted or modified entry carries besides its key and action."""
        if entry.HasField("time_since_last_hit") or entry.is_const:
            raise invalid("time_since_last_hit and is_const cannot be written")
        if len(entry.metadata) > MAX_METADATA_BYTES:
            raise invalid(f"metadata has {MAX_METADATA_BYTES} bytes at most")
        if min(entry.counter_data.packet_count, entry.counter_data.byte_count) < 0:
            raise invalid("a count cannot be negative")
        if entry.idle_timeout_ns < 0 or (entry.idle_timeout_ns and not self.has_idle_timeout):
            raise invalid(f"{self.alias} cannot have this idle timeout")
        if entry.HasField("counter_data") and not self.has_counter:
            raise invalid(f"{self.alias} has no direct counter")
        if entry.HasField("meter_config") and not self.has_meter:
            raise invalid(f"{self.alias} has no direct meter")

    def fill_key(self, entry: p4r.TableEntry, match: Match, priority: int) -> None:
        entry.table_id = self.id
        entry.priority = priority
        for field_id, (field, kind) in self.fields.items():
            value, mask = field.of(match)
            if kind == "range":
                for _, low, high in (each for each in match.ranges if each.field == field):
                    bounds = p4r.FieldMatch.Range(low=to_bytes(low), high=to_bytes(high))
                    entry.match.add(field_id=field_id, range=bounds)
            if kind == "range" or not mask:
                continue
            item = entry.match.add(field_id=field_id)
            getattr(item, kind).value = to_bytes(value)
            if kind == "ternary":
                item.ternary.mask = to_bytes(mask)
            elif kind == "lpm":
                item.lpm.prefix_len = mask.bit_count()
        if match.ranges:
            make_writable(entry)

    def fill_checked_key(self, entry: p4r.TableEntry, match: Match, priority: int) -> None:
        """For a match that a person wrote. Raises `ValueError` if a field cannot take it."""
        ranges = {each.field: each for each in match.ranges}
        for field, kind in self.fields.values():
            value, mask = field.of(match)
            open_bits = field.full_mask ^ mask
            is_prefix, is_whole = not open_bits & open_bits + 1, not (mask and open_bits)
            fits = {"ternary": True, "lpm": is_prefix, "range": is_prefix}.get(kind, is_whole)
            if not fits or (field in ranges and kind != "range"):
                raise ValueError(f"{field.name} is a field of kind {kind}, and cannot match that")
            if kind == "range" and mask and field not in ranges:
                ranges[field] = Range(field, value, value | open_bits)
        self.fill_key(entry, _narrowed(Match(*match), ranges.values()), priority)
        try:
            self.parse_key(entry)
        except P4Error as error:
            raise ValueError(error.message) from None

    def fill_action(self, entry: p4r.TableEntry, action: Action) -> None:
        self.actions[action.id].fill(entry.action.action, action.arguments)


def has_notes(entry: p4r.TableEntry) -> bool:
    """Whether it has anything that the controller keeps for a rule, and no switch gets to see."""
    return bool(entry.metadata or entry.controller_metadata or entry.idle_timeout_ns)


def has_extras(entry: p4r.TableEntry) -> bool:
    """Whether it has anything that `check_extras` would look at."""
    has = entry.HasField
    is_plain = not (has("counter_data") or has("meter_config") or has("time_since_last_hit"))
    return not is_plain or entry.is_const or has_notes(entry)


def table_schemas(p4info: p4i.P4Info) -> dict[int, TableSchema]:
    return {table.preamble.id: TableSchema(p4info, table) for table in p4info.tables}


def _action_schema(action: p4i.Action, reference: p4i.ActionRef) -> ActionSchema:
    parameters = tuple(Parameter(p.id, p.name, p.bitwidth) for p in action.params)
    preamble = action.preamble
    return ActionSchema(preamble.id, preamble.name, preamble.alias, parameters, reference.scope)


def _narrowed(match: Match, ranges: Iterable[Range]) -> Match:
    narrow = (each for each in ranges if each.high - each.low < each.field.full_mask)
    return RangeMatch.narrowing(match, narrow)


def _parse_range(item: p4r.FieldMatch, field: Field) -> Range:
    if not item.HasField("range"):
        raise invalid(f"{field.name} needs a match of kind range")
    low, high = (from_bytes(b, field.width, field.name) for b in (item.range.low, item.range.high))
    if low > high:
        raise invalid(f"the range of {field.name} is empty")
    return Range(field, low, high)


def parse_field(item: p4r.FieldMatch, field: Field, kind: str) -> tuple[int, int]:
    if item.WhichOneof("field_match_type") != kind:
        raise invalid(f"{field.name} needs a match of kind {kind}")
    value = from_bytes(getattr(item, kind).value, field.width, field.name)
    if kind == "ternary":
        mask = from_bytes(item.ternary.mask, field.width, field.name)
    elif kind == "lpm":
        if not 0 <= item.lpm.prefix_len <= field.width:
            raise invalid(f"{field.name} has only {field.width} bits")
        mask = field.full_mask & ~(field.full_mask >> item.lpm.prefix_len)
    else:
        mask = field.full_mask
    if not mask:
        raise invalid(f"leave {field.name} out instead of matching none of its bits")
    if value & ~mask:
        raise invalid(f"{field.name} has value bits outside its mask")
    return value, mask
