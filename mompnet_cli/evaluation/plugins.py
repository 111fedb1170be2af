"""A user's own estimator, as `+evaluate.baselines.NAME=module.function`."""

import re
import sys
import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module, invalidate_caches
from pathlib import Path

import numpy as np

from mompnet_cli.common.errors import InputError, require
from mompnet_cli.evaluation.estimators import ESTIMATORS, REFERENCES, Batch
from mompnet_cli.physics.outputs import zero_filled
from mompnet_cli.pipeline.batches import Estimate


@dataclass(frozen=True)
class Plugin:
    """`function(observations, noise_variance)`, called on copies and by one thread at a time."""

    title: str
    function: Callable[[np.ndarray, np.ndarray], object]
    file: Path | None  # its source
    shape: tuple[int, ...] = ()  # of one channel, if that is not an observation's
    _turn: threading.Lock = field(default_factory=threading.Lock)

    @classmethod
    def load(cls, name: str, target: str) -> "Plugin":
        title = f"The baseline {name} ({target})"
        module_name, _, attribute = target.rpartition(".")
        require(
            re.fullmatch(r"[^\W_][\w-]*", name) and name not in (*ESTIMATORS, *REFERENCES),
            f"A baseline cannot be called {name}. Choose a new name of letters and digits.",
        )
        require(module_name, f"{title} must be written module.function.")
        if str(Path.cwd()) not in sys.path:  # A console script leaves the working folder out.
            sys.path.append(str(Path.cwd()))
        invalidate_caches()
        try:
            module = import_module(module_name)
        except (Exception, SystemExit) as error:
            raise InputError(
                f"{title} cannot be imported: {_describe(error)}. Its module must be installed or "
                "in the working folder."
            ) from error
        function = getattr(module, attribute, None)
        if not callable(function):
            raise InputError(f"{title} is not there: {module_name} has no function {attribute}.")
        file = getattr(module, "__file__", None)
        return cls(title, function, Path(file) if file else None)

    def __call__(self, batch: Batch) -> Estimate:
        shape = (len(batch.rows), *(self.shape or batch.observations.shape[1:]))
        try:
            with self._turn:
                result = self.function(
                    zero_filled(batch.observations).copy(), batch.noise_variances.copy()
                )
                channels = np.array(result)
        except (Exception, SystemExit) as error:
            raise InputError(
                f"{self.title} failed: {_describe(error)}. It is called with observations "
                f"{batch.observations.shape} and noise variances {batch.noise_variances.shape}."
            ) from error
        got = "nothing" if result is None else f"{channels.dtype} of shape {channels.shape}"
        require(
            channels.shape == shape and channels.dtype.kind in "cfiu",
            f"{self.title} returned {got}. It must return channels of the shape {shape}.",
        )
        require(np.isfinite(channels).all(), f"{self.title} returned NaN or infinity. Correct it.")
        return Estimate(channels)


def _describe(error: BaseException) -> str:
    """One line, with the innermost place that is in no library."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)[1:]
        if not frame.filename.startswith((sys.prefix, sys.base_prefix, "<"))
    ]
    place = f" at {Path(frames[-1].filename).name}, line {frames[-1].lineno}" if frames else ""
    return f"{type(error).__name__}{place}: {' '.join(str(error).split())[:200].rstrip('.')}"
