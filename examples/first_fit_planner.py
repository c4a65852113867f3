"""A planner of your own, in a few lines.

p4delegate simulate SCENARIO --capacity 1000 --planner examples/first_fit_planner.py:FirstFit

With `--set planner_settings.spare=20`, it keeps 20 slots of each table free.
"""

from p4delegate.planning import Assignment, Plan, Snapshot


class FirstFit:
    """Gives an overflowing switch's quietest templates to the first neighbour that has room."""

    def __init__(self, settings) -> None:
        self.spare = settings.planner_settings.get("spare", 0)

    def plan(self, snapshot: Snapshot) -> Plan:
        room = {
            name: s.capacity - self.spare - max(s.demand) for name, s in snapshot.switches.items()
        }
        assignments = []
        for switch in snapshot.switches.values():
            for each in sorted(switch.templates, key=lambda t: (not t.is_selected, t.remote_bits)):
                rules = max(each.remote_rules)
                routes = filter(None, (each.route, *switch.routes))
                route = next((r for r in routes if room[r.remote] >= rules), None)
                if room[switch.name] >= 0:
                    assignments.append(Assignment(each.template, None))
                elif route:
                    assignments.append(Assignment(each.template, route))
                    room[switch.name] += rules - 1
                    room[route.remote] -= rules
        return Plan(tuple(assignments))
