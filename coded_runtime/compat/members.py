"""Released members that the package itself does not use. Each class is a base of today's own."""

from __future__ import annotations

from typing import Any

import numpy as np

from coded_runtime.arrays import Array


class ClusterMembers:
    @property
    def master(self: Any) -> Any:
        """The cluster's master, whose own members may change in any release."""
        return self._master


class LiveBlocksMembers:
    @property
    def master(self: Any) -> Any:
        return self._master

    @property
    def matrix(self: Any) -> Any:
        return self._shipment.matrix_id

    @property
    def row_ends(self: Any) -> Any:
        return self._shipment.row_ends

    @property
    def entry_ends(self: Any) -> Any:
        return self._shipment.entry_ends

    @property
    def longest_vector(self: Any) -> Any:
        return max(self.columns, *(ends[-1] for ends in self.row_ends))

    def check_alive(self: Any) -> None:
        self.check_span(0, 0)


class LiveRoundMembers:
    @property
    def matrix(self: Any) -> Any:
        return self.blocks.matrix

    def dispatch(self: Any, member: Any) -> None:
        self._broadcast.remind(member)

    def on_reply(self: Any, member: Any, reply: Any, now: float) -> None:
        self._broadcast.on_reply(member, reply, now)

    def on_heartbeat(self: Any, member: Any, idle: bool) -> None:
        self._broadcast.remind(member, idle)


class SimulatorMembers:
    def reply_times(self: Any, entries: Array) -> Array:
        """When each worker would answer a round that starts now, and multiplies so many entries."""
        waits = np.add(self.next_delays(), self.seconds_per_entry * entries)
        return np.asarray(self.now() + self.overhead + waits)


class SimulatedBlocksMembers:
    @property
    def simulator(self: Any) -> Any:
        return self.owner

    @property
    def blocks(self: Any) -> list[list[Any]]:
        return [[share for share, _ in block] for block in self.held]


class OperatorMembers:
    @property
    def simulator(self: Any) -> Any:
        """The Simulator that holds the blocks. An operator on a cluster has no such attribute."""
        return self.blocks.simulator
