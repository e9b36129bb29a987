"""Replaying a training step on a CUDA card, as a CUDA graph.

A step is some thousand small kernels, and Python takes several times as long to launch them as the
card takes to run them. A graph records them once, and launches them all with one call.
"""

from collections.abc import Callable

import torch
from torch import Tensor

# Takes a random generator and tensors. It must not copy to or from the host, or wait for the card.
Step = Callable[..., tuple[Tensor, ...]]
# A graph, with the tensors that it reads and those that it writes.
_Recording = tuple[torch.cuda.CUDAGraph, list[Tensor], tuple[Tensor, ...]]


class Replay:
    """Calls a `step`, from a recording for each shape of its inputs.

    Any other tensor that the step reads may change in place. If one is replaced, call `forget`.
    """

    def __init__(self, step: Step, device: torch.device) -> None:
        self._step = step
        self._generator = torch.Generator(device)
        self._stream = torch.cuda.Stream(device)  # the default stream cannot be recorded
        self._latest: torch.cuda.CUDAGraph | None = None  # whose memory the next one takes over
        self._recordings: dict[tuple[torch.Size, ...], _Recording] = {}

    def forget(self) -> None:
        """Drop the recordings."""
        self._recordings.clear()

    def __call__(self, generator: torch.Generator, *inputs: Tensor) -> tuple[Tensor, ...]:
        """Return the step's results for a fresh `generator`. The next call overwrites them."""
        shapes = tuple(x.shape for x in inputs)
        if shapes not in self._recordings:
            self._recordings[shapes] = self._record([x.clone() for x in inputs])
        graph, recorded_inputs, results = self._recordings[shapes]
        for target, values in zip(recorded_inputs, inputs, strict=True):
            target.copy_(values)
        self._generator.manual_seed(generator.initial_seed())
        graph.replay()
        return results

    def _record(self, inputs: list[Tensor]) -> _Recording:
        """Record the step's kernels, without running them."""
        graph = torch.cuda.CUDAGraph()
        graph.register_generator_state(self._generator)
        self._stream.wait_stream(torch.cuda.current_stream(self._stream.device))
        with torch.cuda.stream(self._stream):
            if self._latest is None:  # tables and libraries are set up by their first use
                self._step(self._generator, *inputs)
                self._stream.synchronize()
            graph.capture_begin(self._latest.pool() if self._latest else None, "thread_local")
            try:
                results = self._step(self._generator, *inputs)
            finally:
                graph.capture_end()
        self._latest = graph
        return graph, inputs, results
