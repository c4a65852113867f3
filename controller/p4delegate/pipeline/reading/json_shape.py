"""The types of the parts of BMv2's JSON. BMv2 takes most of them on trust, and then crashes."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import BaseModel, Field, StrictBool, StrictInt, StrictStr, ValidationError

from p4delegate.errors import InputError
from p4delegate.pipeline.reading.bmv2_json import Json

Size = Annotated[StrictInt, Field(ge=0)]
Hex = Annotated[StrictStr, Field(pattern=r"^(0x)?[0-9a-fA-F]+$")]
Pair = tuple[StrictStr, StrictStr]
_HASHES = r"crc\d+(_custom)?|crcCCITT|ck?sum16|identity|xor\d+|xxh64|toeplitz|round_robin\w*"
_ALTERNATIVES = "._", ".tagged-union", ".constrained-"  # what pydantic adds to a path


class _Field(BaseModel):
    type: Literal["field", "stack_field"]
    value: Pair


class _Named(BaseModel):
    type: Literal[
        "hexstr", "string", "calculation", "meter_array", "counter_array", "register_array",
        "header", "header_stack", "header_union", "header_union_stack", "regular", "stack",
    ]  # fmt: skip
    value: StrictStr


class _InUnionStack(BaseModel):
    type: Literal["union_stack"]
    value: Pair | StrictStr


class _Parameter(BaseModel):
    type: Literal["runtime_data", "local"]
    value: Size


class _Truth(BaseModel):
    type: Literal["bool"]
    value: StrictBool


class _Lookahead(BaseModel):
    type: Literal["lookahead"]
    value: tuple[Size, Size]


class _Payload(BaseModel):
    type: Literal["payload"]


class _Nothing(BaseModel, extra="forbid"):
    """p4c writes `{}` for the values of a `log_msg` that has none."""


class _Vector(BaseModel):
    type: Literal["parameters_vector"]
    value: list[Operand] | _Nothing | None


class _Operation(BaseModel):
    op: StrictStr
    left: Operand | None = None
    right: Operand | Size
    cond: Operand | None = None


class _Expression(BaseModel):
    type: Literal["expression"]
    value: _Operation | Operand = Field(union_mode="left_to_right")


Operand = Annotated[
    _Field
    | _Named
    | _InUnionStack
    | _Parameter
    | _Truth
    | _Lookahead
    | _Payload
    | _Vector
    | _Expression,
    Field(discriminator="type"),
]


class _Primitive(BaseModel):
    op: StrictStr
    parameters: list[Operand]


class _Action(BaseModel):
    primitives: list[_Primitive]


class _PrimitiveInParser(BaseModel):
    op: Literal["primitive"]
    parameters: tuple[_Primitive]


class _Transition(BaseModel):
    value: Hex | Literal["default"] | None = None
    mask: Hex | None = None


class _ValueSetTransition(BaseModel):
    type: Literal["parse_vset"]
    mask: Hex | None = None


class _State(BaseModel):
    parser_ops: list[_Primitive | _PrimitiveInParser]
    transition_key: list[Operand]
    transitions: list[_Transition | _ValueSetTransition]


class _Parser(BaseModel):
    parse_states: list[_State]


class _Calculation(BaseModel):
    algo: StrictStr
    input: list[Operand]


class _Selector(BaseModel):
    algo: Annotated[StrictStr, Field(pattern=f"^({_HASHES})$")]
    input: list[_Field]


class _Profile(BaseModel):
    max_size: Size
    selector: _Selector = Field(default=None)  # type: ignore[assignment]


class _Key(BaseModel):
    mask: Hex | None = None


class _Table(BaseModel):
    key: list[_Key]
    with_counters: StrictBool = False
    support_timeout: StrictBool = False


class _Branch(BaseModel):
    expression: Operand


class _Control(BaseModel):
    tables: list[_Table] = []
    action_profiles: list[_Profile] = []
    conditionals: list[_Branch] = []


class _Array(BaseModel):
    size: Size = 0
    is_direct: StrictBool = False


class _Meters(_Array):
    type: Literal["packets", "bytes"]
    rate_count: Size


class _Registers(_Array):
    bitwidth: Size


class _FieldList(BaseModel):
    elements: list[Operand]


class _LearnList(BaseModel):
    elements: list[_Field]


class _Checksum(BaseModel):
    type: Literal["generic", "ipv4"]
    if_cond: Operand | None = None


class _Program(BaseModel):
    actions: list[_Action]
    parsers: list[_Parser]
    pipelines: list[_Control]
    calculations: list[_Calculation] = []
    checksums: list[_Checksum] = []
    counter_arrays: list[_Array] = []
    meter_arrays: list[_Meters] = []
    register_arrays: list[_Registers] = []
    field_lists: list[_FieldList] = []
    learn_lists: list[_LearnList] = []
    field_aliases: list[tuple[StrictStr, Pair]] = []
    errors: list[tuple[StrictStr, Size]] = []


def check_shape(program: Json) -> None:
    """Raises `InputError`."""
    try:
        _Program.model_validate(program)
    except ValidationError as errors:
        error = max(errors.errors(), key=lambda each: len(each["loc"]))
        path = (f"[{n}]" if isinstance(n, int) else f".{n}" for n in error["loc"])
        place = "".join(each for each in path if not each.startswith(_ALTERNATIVES))
        raise InputError(f"{place[1:]}: {error['msg']}") from None
