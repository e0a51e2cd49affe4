"""The interface of a pass over one dataset."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeVar

from snstream.execution.job import Dataset, Job
from snstream.execution.plan import plan_spans
from snstream.execution.progress import Advance, showing
from snstream.execution.resources import Resources

T = TypeVar("T")
RowsOf = Callable[[Any], range] | None


class Executor(ABC):
    keep = False
    """Whether rows may stay in memory from pass to pass."""

    def __init__(self, data: Dataset, resources: Resources, verbose: bool = False) -> None:
        self.data, self.source, self.resources, self.verbose = data, data.source, resources, verbose
        self.spans = plan_spans(data.source)
        self.reserved = 0

    @abstractmethod
    def reduce(self, job: Job[T], stage: str = "") -> T:
        """Run one pass, and sum its results in the fixed order."""

    @abstractmethod
    def stream(self, job: Job[T], stage: str = "") -> Iterator[T]:
        """Run one pass, and yield its partial results in the order of the rows."""

    @abstractmethod
    def map(
        self, work: Callable[[Any], T], items: Sequence[Any], footprint: int, rows: RowsOf = None
    ) -> Iterator[T]:
        """Yield `work(item)` in order. Each takes `footprint` bytes, and may be run twice.

        Work that reads the source must say which `rows` each item needs.
        """

    @property
    def n_threads(self) -> int:
        """How many tasks can run at once."""
        return self.resources.n_threads

    def everywhere(self, check: Callable[[], bool]) -> bool:
        """Whether what holds in this process also holds for all that run the work."""
        return True

    @contextmanager
    def reserving(self, n_bytes: int) -> Iterator[None]:
        """Leave room for the caller's own arrays during the passes within."""
        self.reserved += n_bytes
        try:
            yield
        finally:
            self.reserved -= n_bytes

    def showing(self, stage: str, total_rows: int | None = None) -> AbstractContextManager[Advance]:
        total_rows = self.source.n_rows if total_rows is None else total_rows
        return showing(stage, total_rows, self.verbose and bool(stage))
