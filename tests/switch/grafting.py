"""Builds pieces of BMv2's JSON, and adds them to a program's ingress."""


def field(header, name):
    return {"type": "field", "value": [header, name]}


def header(name):
    return {"type": "header", "value": name}


def operand(value):
    return {"type": "hexstr", "value": hex(value)} if isinstance(value, int) else value


def expression(left, op, right):
    operation = {"op": op, "left": operand(left), "right": operand(right)}
    return {"type": "expression", "value": operation}


def do(op, *operands):
    """An expression gets one more wrapper where a primitive takes it."""
    operands = map(operand, operands)
    wrapped = [
        {**each, "value": each} if each["type"] == "expression" else each for each in operands
    ]
    return {"op": op, "parameters": wrapped}


def add_action(program, name, primitives):
    action = {"name": name, "id": len(program["actions"]), "runtime_data": []}
    program["actions"].append({**action, "primitives": primitives})
    return action["id"]


def add_node(program, kind, name, **content):
    nodes = program["pipelines"][0].setdefault(kind, [])
    nodes.append({"name": name, "id": 1000 + len(nodes), **content})
    return name


def add_call(program, name, primitives, following=None):
    action = add_action(program, "grafted", primitives)
    return add_node(program, "action_calls", name, action_id=action, next_node=following)


def add_branch(program, name, condition, yes, no):
    choices = {"true_next": yes, "false_next": no}
    return add_node(program, "conditionals", name, expression=condition, **choices)


def replace_ingress(program, cases):
    """The request's kind picks a first node from `cases`. Frames leave on port 2."""
    node = None
    for case, first in cases.items():
        is_case = expression(field("request", "kind"), "==", case)
        node = add_branch(program, f"is{case}", is_case, first, node)
    to_port_2 = do("assign", field("standard_metadata", "egress_spec"), 2)
    program["pipelines"][0]["init_table"] = add_call(program, "first", [to_port_2], node)
