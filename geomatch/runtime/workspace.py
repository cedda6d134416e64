"""What a run works with: a store if it needs one, a cache of tiles, and threads."""

from __future__ import annotations

import warnings
from contextlib import ExitStack
from typing import Any

from geomatch.machine import available_memory
from geomatch.options import Options, Resources
from geomatch.runtime import budget
from geomatch.runtime.cluster import Cluster
from geomatch.runtime.memory import format_size
from geomatch.runtime.solver import Needs
from geomatch.runtime.tasks import WorkerPool
from geomatch_storage import Store, can_spill, open_store, temporary_store
from geomatch_storage.paging import Pager

SMALL_ROWS = 1024  # waking a thread takes longer than its share of so few
SPILL_SHARE = 0.6  # of the available memory, when a job spills by itself


class Workspace:
    """`lasting` is whether the store outlives the run.

    `shape` is the most rows that a side is known to have, and the dimension.
    """

    def __init__(
        self, resources: Resources, needs: Needs, options: Options, shape: tuple[int, int]
    ) -> None:
        self._needs = needs
        self._resources, self.options, self._dim = resources, options, shape[1]
        self.closing = ExitStack()
        self.lasting = resources.store is not None
        self.store: Store | None = None
        self._cap = (
            None
            if resources.memory is None
            else budget.Cap(resources.memory, needs, options, shape[1])
        )
        allowance = self._cap.share_out(shape[0], resources.workers) if self._cap else None
        if self.lasting:
            self.store = self.closing.enter_context(open_store(resources.store))
        self._equip(allowance)

    def _equip(self, allowance: budget.Allowance | None) -> None:
        needs_store = allowance is not None or self._resources.executor is not None
        if self.store is None and needs_store:
            self.store = self.closing.enter_context(temporary_store())
        self.pager = Pager(self.store, allowance.tiles if allowance else None)
        self.pool = WorkerPool(
            self.pager, allowance.workers if allowance else self._resources.workers
        )
        self.closing.callback(self.pool.close)
        self.closing.callback(self.pager.clear)

    def fit(self, n_a: int, n_b: int, held: int = 0) -> bool:
        """Start to spill if a job of this size would not fit. Returns whether `pager` is new.

        The job holds `held` bytes already.
        """
        self.pool.is_small = max(n_a, n_b) <= SMALL_ROWS
        if self._cap:
            self._cap.spare(max(n_a, n_b))
        needed = self._needs.in_memory(self.options, n_a, n_b, self._dim)
        if self.pager.budget is not None or needed < budget.NEVER_SPILLED:
            return False
        available = available_memory() + held
        if needed <= available:
            return False
        shortage = (
            f"this job needs about {format_size(needed)} of memory and {format_size(available)} "
            "is available"
        )
        if not can_spill():
            warnings.warn(f"{shortage}, and this system cannot spill to disk", stacklevel=2)
            return False
        cap = max(
            int(SPILL_SHARE * available),
            budget.min_cap(self._needs, self.options, max(n_a, n_b), self._dim),
        )
        warnings.warn(
            f"{shortage}, so it spills to {'its' if self.lasting else 'a temporary'} store and "
            f"uses {format_size(cap)}",
            stacklevel=2,
        )
        self._equip(
            budget.Cap(cap, self._needs, self.options, self._dim).share_out(
                max(n_a, n_b), self._resources.workers
            )
        )
        return True

    def end_reading(self) -> None:
        if self._cap and self.pager.budget:
            freed = self._cap.freed_by_readers(self.pager.resident_bytes)
            self.pager.set_budget(self.pager.budget + freed)

    @property
    def has_temporary_store(self) -> bool:
        """Such a store is deleted whole, so its runs need not be."""
        return self._resources.store is None

    @property
    def bytes_written(self) -> int:
        remote = self.pool.cluster.bytes_written if self.pool.cluster else 0
        return remote + (self.store.bytes_written if self.store else 0)

    def enlist(self, run: str) -> None:
        """Let the executor's workers, if there are any, do tasks for a run that is open."""
        if self._resources.executor is not None:
            assert self.store is not None
            self.pool.cluster = cluster = Cluster(self._resources.executor, self.store, run)
            self.closing.callback(cluster.close)

    def __enter__(self) -> Workspace:
        return self

    def __exit__(self, *outcome: Any) -> None:
        self.pool.stopping = True
        self.closing.__exit__(*outcome)
