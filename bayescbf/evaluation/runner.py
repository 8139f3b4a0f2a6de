"""Running blocks of work here, in processes or on a cluster; and resuming from finished ones."""

import gc
import json
import os
import pickle
import threading
import time
import warnings
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import as_completed
from contextlib import closing
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import cloudpickle
import loky
import numpy as np
from loky.process_executor import TerminatedWorkerError

from bayescbf import __version__
from bayescbf.support.errors import DataWarning, InputError, require_count, warn
from bayescbf.support.files import PathLike, atomic, write_text
from bayescbf.support.fingerprint import fingerprint
from bayescbf.support.progress import progress
from bayescbf.support.threads import alone

type Block = dict[str, np.ndarray]
_FORMAT_VERSION = 2
type Task[S, J] = Callable[[S, J], Block]  # Takes what all jobs share, and one job.
type Finished = Generator[tuple[str, Block]]
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_one_at_a_time = threading.RLock()  # PyTensor's graph building is not safe across threads.
_shared_in_worker: list[Any] = []
_in_a_job = ContextVar("in_a_job", default=False)
_ATTEMPTS = 3


class Checkpoint:
    """Opens or starts a folder, and refuses one that holds a run with other settings."""

    def __init__(self, folder: PathLike, settings: dict[str, object]) -> None:
        self.folder = Path(folder)
        manifest = self.folder / "run.json"
        wanted = {"format": _FORMAT_VERSION, "release": __version__} | {
            k: fingerprint(v) for k, v in settings.items()
        }
        if manifest.exists():
            try:
                stored = dict(json.loads(manifest.read_text(encoding="utf-8")))
            except (TypeError, ValueError):
                stored = {}
            changed = sorted(k for k in wanted | stored if wanted.get(k) != stored.get(k))
            if changed:
                raise InputError(
                    f"The checkpoint {folder} is from another run; it differs in: "
                    f"{', '.join(changed)}. Choose another folder, or delete it to start anew."
                )
        elif self.folder.is_file() or any(self.folder.glob("[!.]*")):
            raise InputError(f"{folder} exists and is not a checkpoint. Choose a new folder.")
        else:
            self.folder.mkdir(parents=True, exist_ok=True)
            write_text(manifest, json.dumps(wanted, indent=1))

    def load(self, key: str) -> Block | None:
        """Read a block, if it was finished."""
        path = self.folder / f"{key}.npz"
        if not path.exists():
            return None
        try:
            with path.open("rb") as file:
                return dict(np.load(file, allow_pickle=False))
        except Exception:  # Damage shows in many ways, and the remedy is the same.
            warn(f"{path} is damaged; that block is computed again.", DataWarning)
            return None

    def save(self, key: str, block: Block) -> None:
        """Write a block atomically."""
        with atomic(self.folder / f"{key}.npz") as file:
            np.savez(file, allow_pickle=False, **block)


def _work[S, J](task: Task[S, J], shared: S, job: J) -> Block:
    """Run a job quietly: the block itself records what went wrong."""
    with _one_at_a_time, alone(), progress("", show=False), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        token = _in_a_job.set(True)
        try:
            return task(shared, job)
        finally:
            _in_a_job.reset(token)


def _start_worker(pickled: bytes, parent: int) -> None:
    def follow_parent() -> None:  # A killed run must not leave its workers behind.
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    if os.getppid() == parent:
        threading.Thread(target=follow_parent, daemon=True).start()
    gc.set_threshold(10_000, 50)  # Or a quarter of the time to import PyMC goes on collecting.
    _shared_in_worker[:] = [pickle.loads(pickled)]


def _work_in_worker[S, J](task: Task[S, J], job: J) -> Block:
    return _work(task, _shared_in_worker[0], job)


def _in_one_pool[S, J](
    task: Task[S, J], shared: S, jobs: Mapping[str, J], workers: int
) -> Finished:
    # Unlike the standard library's pool, loky's needs no `if __name__ == "__main__"` in a script.
    # It starts a worker once the last has read its arguments, and bytes need no import to read.
    given = cloudpickle.dumps(shared), os.getpid()
    pool = loky.ProcessPoolExecutor(
        workers, initializer=_start_worker, initargs=given, env=_ONE_THREAD
    )
    try:
        futures = {pool.submit(_work_in_worker, task, job): key for key, job in jobs.items()}
        for future in as_completed(futures):
            yield futures.pop(future), future.result()
    finally:
        pool.shutdown(kill_workers=True)


def _in_processes[S, J](
    task: Task[S, J], shared: S, jobs: Mapping[str, J], workers: int
) -> Finished:
    """Start again when a worker dies, as a cluster would, for as long as blocks get finished."""
    pending = dict(jobs)
    fruitless = 0
    while pending:
        try:
            with closing(_in_one_pool(task, shared, dict(pending), workers)) as finished:
                for key, block in finished:
                    del pending[key]
                    fruitless = 0
                    yield key, block
        except TerminatedWorkerError:
            fruitless = fruitless + 1
            if fruitless == _ATTEMPTS:
                raise InputError(
                    f"A worker died {_ATTEMPTS} times in a row, perhaps for lack of memory. Use "
                    "fewer workers; a checkpoint keeps the finished blocks."
                ) from None
            warn("A worker died. Its blocks are run again.", RuntimeWarning)


def _work_on_parcel[J](task: Task[Any, J], parcel: "_Parcel", job: J) -> Block:
    return _work(task, parcel.contents, job)


class _Parcel:
    """Hides the shared data from Dask, which would look inside a container."""

    def __init__(self, contents: object) -> None:
        self.contents = contents


def _on_cluster[S, J](task: Task[S, J], shared: S, jobs: Mapping[str, J], client: Any) -> Finished:
    import distributed

    # As a task's result, the data reach each worker once. Unlike scattered data, they can be
    # made again if the workers that hold them are lost.
    parcel = client.submit(lambda given: given, _Parcel(shared), pure=False)
    futures = {
        client.submit(_work_on_parcel, task, parcel, job, pure=False): key
        for key, job in jobs.items()
    }
    try:
        for future in distributed.as_completed(list(futures), loop=client.loop):
            yield futures.pop(future), future.result()
    finally:
        client.cancel(list(futures))


def run_blocks[S, J](
    title: str,
    task: Task[S, J],
    shared: S,
    jobs: Mapping[str, J],
    *,
    workers: int | None,
    client: Any,
    checkpoint: Checkpoint | None,
    progressbar: bool,
) -> dict[str, Block]:
    """Run the jobs that a checkpoint lacks, and give every job's block, in the jobs' order."""
    if client is not None and workers is not None:
        raise InputError("Give either workers or a cluster, which decides its own workers.")
    count = loky.cpu_count() if workers is None else require_count("workers", workers)
    if _in_a_job.get():  # The outer run has the cores, and would wait for this one for ever.
        client, count = None, 1
    saved = {key: checkpoint.load(key) for key in jobs} if checkpoint else {}
    done = {key: block for key, block in saved.items() if block is not None}
    pending = {key: job for key, job in jobs.items() if key not in done}

    finished: Any
    if client is not None:
        finished = _on_cluster(task, shared, pending, client)
    elif min(count, len(pending)) > 1:
        finished = _in_processes(task, shared, pending, min(count, len(pending)))
    else:
        finished = ((key, _work(task, shared, job)) for key, job in pending.items())
    with progress(f"{title}, blocks done", len(jobs), progressbar) as job, closing(finished):
        job.done = len(done)
        for key, block in finished:
            if checkpoint:
                checkpoint.save(key, block)
            done[key] = block
            job.done += 1
    return {key: done[key] for key in jobs}
