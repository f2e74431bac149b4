"""Jobs spread over processes that end with their parent."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from typing import TypeVar

Job = TypeVar("Job")
Result = TypeVar("Result")
Progress = Callable[[float], None]  # is told the share that is done


def spread(
    work: Callable[[Job], Result],
    jobs: Sequence[Job],
    cores: int,
    progress: Progress = lambda _: None,
    weight: Callable[[Job], float] = lambda _: 1.0,
) -> list[Result]:
    """The results in the jobs' order. `weight` guesses a job's CPU time, and the heaviest start first."""
    order = sorted(range(len(jobs)), key=lambda index: -weight(jobs[index]))
    results, done, total = dict[int, Result](), 0.0, sum(map(weight, jobs))
    for index, result in _in_parallel(work, jobs, order, cores) if cores > 1 else ((i, work(jobs[i])) for i in order):
        results[index] = result
        done += weight(jobs[index])
        progress(done / total)
    return [results[index] for index in range(len(jobs))]


def _in_parallel(
    work: Callable[[Job], Result], jobs: Sequence[Job], order: list[int], cores: int
) -> Iterator[tuple[int, Result]]:
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn"), _start_worker) as pool:
        try:
            futures = {pool.submit(work, jobs[index]): index for index in order}
            for future in as_completed(futures):
                yield futures[future], future.result()
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            raise


def _start_worker() -> None:
    """Leave Ctrl-C to the parent, and never outlive it."""

    def follow() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow, daemon=True).start()
