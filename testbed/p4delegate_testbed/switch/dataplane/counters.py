"""Indirect counters."""


class CounterArray:
    def __init__(self, size: int) -> None:
        self.packets = [0] * size
        self.bytes = [0] * size

    def count(self, index: int, packet_length: int) -> None:
        if 0 <= index < len(self.packets):
            self.packets[index] += 1
            self.bytes[index] += packet_length
