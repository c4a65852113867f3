"""Writes this lab's topology and routes: five routers in a ring, which know the same prefixes.

python examples/backbone/generate.py
"""

import json
import random
from pathlib import Path

FOLDER = Path(__file__).parent
ROUTERS = range(1, 6)
PREFIXES = 240
CAPACITY = 130  # about half of one router's routes, and room for a copy of each entry
KNOWN = 0.95  # the share of the prefixes that each router has a route for
HOST_PORT = 1
NEXT_PORT = 2
PREVIOUS_PORT = 3


def host_mac(router: int) -> str:
    """Returns the address of a router's host."""
    return f"08:00:00:00:00:0{router}"


def router_mac(router: int) -> str:
    """Returns the address that a router has on all its ports."""
    return f"08:00:00:00:01:0{router}"


def neighbour(router: int, step: int) -> int:
    """Returns the router that is some steps further round the ring."""
    return (router - 1 + step) % len(ROUTERS) + 1


def next_hop(router: int, origin: int) -> tuple[int, str]:
    """Returns the port and the address on the shorter way to the host of a prefix's origin."""
    distance = (origin - router) % len(ROUTERS)
    if distance == 0:
        return HOST_PORT, host_mac(router)
    if distance <= len(ROUTERS) // 2:
        return NEXT_PORT, router_mac(neighbour(router, 1))
    return PREVIOUS_PORT, router_mac(neighbour(router, -1))


def topology() -> dict[str, object]:
    """Returns the ring, with a host on each router."""
    hosts = {
        f"h{n}": {
            "ip": f"10.0.{n}.1/24",
            "mac": host_mac(n),
            "commands": [
                f"route add default gw 10.0.{n}.254 dev eth0",
                f"arp -i eth0 -s 10.0.{n}.254 {router_mac(n)}",
            ],
        }
        for n in ROUTERS
    }
    switches = {
        f"s{n}": {
            "capacity": CAPACITY,
            "program": "../lab/main.p4",
            "cli_input": f"s{n}-routes.txt",
        }
        for n in ROUTERS
    }
    links = [[f"h{n}", f"s{n}-p{HOST_PORT}"] for n in ROUTERS]
    links += [[f"s{n}-p{NEXT_PORT}", f"s{neighbour(n, 1)}-p{PREVIOUS_PORT}"] for n in ROUTERS]
    return {"share": ["routes"], "hosts": hosts, "switches": switches, "links": links}


def main() -> None:
    """Writes the files. They are the same each time."""
    rng = random.Random(0)
    blocks = sorted(rng.sample(range(512), PREFIXES))  # of 198.18.0.0/15, which is for benchmarks
    origins = {f"198.{18 + n // 256}.{n % 256}.0/24": rng.choice(ROUTERS) for n in blocks}
    for router in ROUTERS:
        known = {f"10.0.{n}.0/24": n for n in ROUTERS}
        known |= {prefix: origin for prefix, origin in origins.items() if rng.random() < KNOWN}
        lines = ["# Written by generate.py."]
        for prefix, origin in known.items():
            port, mac = next_hop(router, origin)
            lines.append(f"table_add routes forward {prefix} => {port} {mac}")
        (FOLDER / f"s{router}-routes.txt").write_text("\n".join(lines) + "\n")
    (FOLDER / "topology.json").write_text(json.dumps(topology(), indent=1) + "\n")


if __name__ == "__main__":
    main()
