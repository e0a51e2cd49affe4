"""Progress on standard error: the stage, rows a second and the time left."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Advance = Callable[[int], None]


def ignore(n_rows: int) -> None:
    """The `Advance` of work that shows no progress."""


@contextmanager
def showing(stage: str, total_rows: int, enabled: bool) -> Iterator[Advance]:
    """Show a bar while the stage runs. A log file gets one line at its end instead."""
    if not enabled:
        yield ignore
        return
    from rich import progress as rich
    from rich.console import Console

    console, began, done = Console(stderr=True, highlight=False), time.perf_counter(), 0
    bar = rich.Progress(
        rich.TextColumn("{task.description:<12}"),
        rich.BarColumn(),
        rich.TaskProgressColumn(),
        rich.TextColumn("{task.fields[rate]}"),
        rich.TimeRemainingColumn(),
        rich.TextColumn("left"),
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not console.is_terminal,
    )
    task = bar.add_task(stage, total=total_rows, rate="")

    def rate() -> str:
        return f"{done / max(time.perf_counter() - began, 1e-9):,.0f} rows/s"

    def advance(n_rows: int) -> None:
        nonlocal done
        done += n_rows
        bar.update(task, completed=min(done, total_rows), rate=rate())

    with bar:
        yield advance
    if not console.is_terminal:
        line = f"{stage}: {min(done, total_rows):,} rows, {rate()}"
        console.print(line, markup=False, soft_wrap=True)
