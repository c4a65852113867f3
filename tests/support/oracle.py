"""The plainest possible table, against which everything else is judged."""


class UnboundedTable:
    """The highest priority wins, and among equals the first inserted."""

    def __init__(self, default=None):
        self.rules = {}  # (value, mask, priority) -> action, in order of insertion
        self.default = default

    def look_up(self, key):
        best_priority, result = 0, self.default
        for (value, mask, priority), action in self.rules.items():
            if key & mask == value and priority > best_priority:
                best_priority, result = priority, action
        return result
