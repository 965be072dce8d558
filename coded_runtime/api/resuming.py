"""Tie a job to its checkpoint: refuse another job's, take up its own, and keep it up to date."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from coded_runtime.api.options import Settings
from coded_runtime.arrays import Array
from coded_runtime.errors import InputError
from coded_runtime.fit.driver import Job, Series
from coded_runtime.fit.problems.problem import Problem
from coded_runtime.io.checkpoint import (
    Checkpoint,
    Checkpointer,
    existing_checkpoint,
    read_checkpoint,
)
from coded_runtime.io.fingerprint import Mark, fingerprint, sketch
from coded_runtime.store.matrices.intake import description_of

logger = logging.getLogger(__name__)


class Resumable:
    """A job's checkpoint, or nothing if the settings name none.

    ``terms`` gives whatever tells the job from others on the same problem. A single solve also
    gives ``whole``, the terms as they depend on the matrix. Making one checks the files, so that
    most mistakes show before any worker is started.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        terms: Callable[[], list[Any]],
        whole: Callable[[], list[Any]] | None = None,
    ) -> None:
        self._problem, self._settings, self._is_single = problem, settings, whole is not None
        self._saved: Checkpoint | None = None
        self._gammas = np.empty(0)
        if not (settings.checkpoint or settings.resume):
            return
        # The master hashes a matrix that it holds. One that it may never read is only sketched.
        self._hash = cache(lambda: fingerprint([*problem.identity(), *(whole or terms)()]))
        is_held = description_of(problem.matrix) is None or not problem.matrix.on_disk
        own = fingerprint([*problem.identity(with_matrix=False), *terms()])
        self._mark = Mark(own, self._hash() if is_held else "")
        self._read_files()

    def begin(self, job: Job) -> None:
        """Compare the matrix, now that it has been measured, and read the checkpoint again.

        The job may have waited for its turn, while another master went on with it.
        """
        if self._settings.checkpoint or self._settings.resume:
            gradient = None if self._is_single else job.gradient(np.zeros(self._problem.size))
            self._mark = self._mark._replace(sketch=sketch(self._problem, gradient))
            self._read_files()

    def gammas(self, find: Callable[[], Array]) -> Array:
        """The weights of the job's paths, which stay those that its first master found."""
        self._gammas = self._saved.gammas if self._saved else find()
        return self._gammas

    def solve(self, job: Job, all_series: Sequence[Series]) -> None:
        """Solve what the checkpoint lacks."""
        settings, file, controls = self._settings, None, self._settings.controls
        if settings.checkpoint:
            limits = controls.tol, controls.max_iter
            state = Checkpoint(self._mark, self._problem.size, [], self._gammas, limits)
            state.sums = dict(self._saved.sums) if self._saved else {}
            file = Checkpointer(settings.checkpoint, state, settings.checkpoint_interval)
            for series in all_series:
                series.saver = file.saver(keeps_results=not self._is_single)
        if self._saved:
            if len(self._saved.series) != len(all_series):
                raise InputError(f"{settings.resume} is damaged: it does not fit its own problem")
            self._saved.restore(all_series, controls)
            done = sum(len(series.results) for series in all_series)
            logger.info("%s has %d finished solves", settings.resume, done)
        try:
            job.solve(all_series, file.memo if file else None)
        finally:
            if file:
                file.flush()

    def _read_files(self) -> None:
        path, resume = self._settings.checkpoint, self._settings.resume
        if path and path != resume and (replaced := existing_checkpoint(path)):
            self._check(path, replaced, "; use another file")
        if resume:
            self._saved = existing_checkpoint(resume) if path == resume else read_checkpoint(resume)
        if resume and self._saved:
            self._check(resume, self._saved, ": the data or the penalty has changed")

    def _check(self, path: Path, saved: Checkpoint, advice: str) -> None:
        # A file of version 1 has only the hash.
        mark = self._mark if saved.mark.terms else Mark("", self._hash())
        if saved.size != self._problem.size or not mark.fits(saved.mark):
            raise InputError(f"{path} is a checkpoint of a different problem{advice}")
