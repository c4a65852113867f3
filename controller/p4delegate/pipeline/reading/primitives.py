"""What simple_switch's primitives and operators take."""

# By name, a letter for each operand: lower case is read, upper case is written.
#   v a value    h a header, a stack or a union    x a counter, meter, register, hash or text
OPERANDS = {
    **dict.fromkeys(["assign", "assign_VL", "modify_field"], "Vv"),
    **dict.fromkeys(["add_to_field", "subtract_from_field"], "Vv"),
    **dict.fromkeys(["add", "subtract", "shift_left", "shift_right"], "Vvv"),
    **dict.fromkeys(["bit_and", "bit_or", "bit_xor", "modify_field_rng_uniform"], "Vvv"),
    **dict.fromkeys(["add_header", "add_header_fast", "remove_header", "mark_to_drop"], "H"),
    **dict.fromkeys(["assign_header", "copy_header", "assign_union"], "Hh"),
    **dict.fromkeys(["assign_header_stack", "assign_union_stack"], "Hh"),
    **dict.fromkeys(["push", "pop"], "Hv"),
    **dict.fromkeys(["clone_ingress_pkt_to_egress", "clone_egress_pkt_to_egress"], "vv"),
    **dict.fromkeys(["generate_digest", "_jump_if_zero"], "vv"),
    **dict.fromkeys(["resubmit", "recirculate", "truncate", "assert", "assume", "_jump"], "v"),
    **dict.fromkeys(["drop", "exit", "no_op"], ""),
    "modify_field_with_hash_based_offset": "Vvxv",
    "count": "xv",
    "execute_meter": "xvV",
    "register_read": "Vxv",
    "register_write": "xvv",
    "log_msg": "xx",
}

WITH_A_FIELD_LIST = (
    *("clone_ingress_pkt_to_egress", "clone_egress_pkt_to_egress", "resubmit", "recirculate"),
)
HEADER_OPERANDS = {
    *("header", "header_stack", "header_union", "header_union_stack"),
    *("regular", "stack"),  # as `extract` calls them
}
OPERATORS = {
    *("+", "-", "*", "/", "%", "<<", ">>", "&", "|", "^", "~", "?"),
    *("==", "!=", "<", "<=", ">", ">=", "and", "or", "not", "d2b", "b2d"),
    *("two_comp_mod", "sat_cast", "usat_cast", "valid", "valid_union", "access_field"),
    *("dereference_header_stack", "dereference_union_stack", "access_union_header"),
    *("last_stack_index", "size_stack"),
}
PARSER_OPERATIONS = {"extract", "extract_VL", "set", "verify", "shift", "advance", "primitive"}
