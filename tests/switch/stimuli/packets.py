"""Headers, expressions and externs that need no controller."""

from tests.switch.programs import load
from tests.switch.stimuli.steps import request, send

ARITHMETIC, STACK, UNION, UNION_STACK, VARBIT, SKIP, HASHES, CHECKSUMS, REGISTER, OTHER = range(
    1, 11
)


def config():
    return load("v1model_packets")


def stimuli(client):
    operands = [
        (200, 100, "7ff7"),
        (3, 5, "8008"),
        (255, 1, "801f"),
        (0, 0, "fff1"),
        (9, 9, "0000"),
    ]
    yield "arithmetic", send(*(request(ARITHMETIC, a, b, rest=xy) for a, b, xy in operands))

    yield "a stack", send(*(request(STACK, 0, b, rest="818203ff") for b in range(3)))
    yield "pop and push", send(*(request(STACK, a, 1, rest="818203") for a in (1, 2)))
    yield "pushing onto a short stack", send(request(STACK, 2, 0, rest="01ff"))
    yield "a stack cut short", send(request(STACK, 0, 0, rest="81"))
    yield "a stack that overflows", send(request(STACK, 0, 0, rest="81828384"))
    yield "a union", send(*(request(UNION, a, b, rest="112233") for a in (0, 1) for b in (0, 1)))
    for rest in "11223300", "22331100", "11121300":
        yield f"unions {rest}", send(*(request(UNION_STACK, a, 0, rest=rest) for a in (0, 1)))

    for bits in 0, 16, 32, 12, 40, 64:
        frames = [request(VARBIT, bits, b, rest="aa0102030405") for b in (0, 1)]
        yield f"a varbit field of {bits} bits", send(*frames)
    for bits in 0, 16, 4, 40, 48:
        yield f"skipping {bits} bits", send(request(SKIP, bits, 0, rest="0102030405"))
    yield "verify", send(request(SKIP, 8, 1, rest="0102"))
    yield "select", send(*(request(SKIP, 0, b, rest="0102030405") for b in (2, 5, 6, 16)))

    yield "hashes", send(*(request(HASHES, a, b) for a, b in ((0, 0), (1, 0), (0xAB, 0xCD))))
    for rest in "fefdfe55aa", "0000fe55aa", "fefdfe55ab", "fefdfeff":
        yield f"checksums {rest}", send(request(CHECKSUMS, 1, 2, rest=rest))
    for index in 1, 4:
        yield f"register {index}", send(*[request(REGISTER, index, 0xC1)] * 3)
    for a, b in (40, 50), (50, 40), (200, 200):
        yield f"truncating to {a}, then {b}", send(request(OTHER, a, b, rest="00" * 20))
