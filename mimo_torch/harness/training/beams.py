"""Learn the sharing between beams by unrolling the rounds of ``beam_p``."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from mimo_torch.beams.directions import BeamMap, initial_map, run_rounds
from mimo_torch.beams.pilot_fit import fit_pilots
from mimo_torch.beams.sharing.fixed import FixedSharing
from mimo_torch.beams.sharing.learned import LearnedBeamSharing
from mimo_torch.beams.state import Problem, State
from mimo_torch.channels.recorded import Recorded
from mimo_torch.channels.tr38901 import require_sionna
from mimo_torch.errors import InputError, whole
from mimo_torch.harness.scenario import build_link
from mimo_torch.harness.training.base import Training
from mimo_torch.harness.training.beam_curriculum import BeamCurriculum, Lesson
from mimo_torch.harness.training.muon import Muon
from mimo_torch.numerics.blocks import even_slices, warm_heap
from mimo_torch.numerics.complexmath import power

_PARTS = 2


class BeamTraining(Training):
    """The loss is the NMSE in dB. Its gradient runs through every round's two solves."""

    algo = "learned_beam_p"

    def __init__(self, config: dict[str, Any], folder: Path) -> None:
        super().__init__(config, folder)
        self.sharing, self.rounds = (
            LearnedBeamSharing(config["hidden"]),
            whole("rounds", config["rounds"], 1),
        )
        self.curriculum = BeamCurriculum(
            config["seed"], config["scenarios_per_step"], _recording(config)
        )
        warm_heap()
        self.opened: dict[int, tuple[Problem, BeamMap, Lesson]] = {}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """Each step is dear here, and Adam needs about twice as many."""
        return Muon(self.parameters(), self.config["learning_rate"])

    def loss(self) -> Tensor:
        """A stand-in with the gradient that the threads have found."""
        lesson = self._lesson("train", self.global_step)
        slots, parameters = len(lesson.cfr), list(self.parameters())
        parts = map(lesson.select, even_slices(slots, -(-slots // _PARTS)))
        with _a_thread_each() as workers:
            results = list(workers.map(self._gradients, parts))
        figures, *gradients = (sum(column) / slots for column in zip(*results, strict=True))
        self.log_dict({"train/loss": figures[0], "train/nmse_db": figures[1]})
        return torch.stack(
            [(p * g).sum() for p, g in zip(parameters, gradients, strict=True)]
        ).sum()

    def _gradients(self, lesson: Lesson) -> list[Tensor]:
        """The loss and the NMSE as one tensor, then each parameter's gradient: sums over slots."""
        (problem, state, beams), step = _opened(lesson, self.sharing), self.global_step
        undirected = _nmse_db(problem, beams, lesson)
        # Now and then more or fewer rounds, so that the network stays sound with any number.
        rounds = {3: 1 + step // 16 % self.rounds, 11: self.rounds + 2}.get(step % 16, self.rounds)
        beams = run_rounds(beams, self.sharing, rounds)
        change = _nmse_db(problem, beams, lesson) - undirected
        with torch.no_grad():
            predicted = 10 * beams.channel(problem, state).errors.total().mean((1, 2, 3)).log10()
            miss, gain = predicted - (change + undirected), 10 * beams.gain[:, 0].log10()
        # This part reaches the exponent of error_var alone, and makes that honest in the median.
        miss = miss + gain * (self.sharing.exponent - self.sharing.overfit)
        # A loss against no directions at all counts double.
        loss = (change + change.clamp_min(0) + 0.01 * miss.abs().to(change)).sum()
        gradients = torch.autograd.grad(loss, list(self.parameters()), materialize_grads=True)
        figures = torch.stack([loss, (change + undirected).sum()]).detach()
        # One ill-conditioned slot must not end the run.
        return [figures, *(gradient.nan_to_num(0, 0, 0) for gradient in gradients)]

    def nmse_db(self, number: int, learned: bool) -> float:
        if number not in self.opened:
            lesson = self._lesson("validation", number)
            problem, _, beams = _opened(lesson, self.sharing)
            self.opened[number] = problem, beams, lesson
        problem, beams, lesson = self.opened[number]
        beams = run_rounds(beams, self.sharing if learned else FixedSharing(), self.rounds)
        return float(_nmse_db(problem, beams, lesson).mean())

    def _lesson(self, split: str, number: int) -> Lesson:
        slot, topology, cfr = self.curriculum.lesson(split, number)
        return Lesson(slot.to(self.device), topology, cfr.to(self.device))


@contextmanager
def _a_thread_each() -> Iterator[ThreadPoolExecutor]:
    """Tensors this small gain nothing from two cores, so the parts of a lesson share them out."""
    threads = torch.get_num_threads()
    torch.set_num_threads(max(1, threads // _PARTS))
    try:
        with ThreadPoolExecutor(min(threads, _PARTS)) as workers:
            yield workers
    finally:
        torch.set_num_threads(threads)


@torch.no_grad()
def _opened(lesson: Lesson, sharing: FixedSharing) -> tuple[Problem, State, BeamMap]:
    problem, state, fit = fit_pilots(Problem.of(lesson.slot, lesson.topology))
    return problem, state, initial_map(fit, problem.panel, sharing)


def _nmse_db(problem: Problem, beams: BeamMap, lesson: Lesson) -> Tensor:
    """``[slots]``. The channels have unit power."""
    responses = beams.fit.responses[:, :, 0] * (1 if problem.gains is None else problem.gains)
    cfr = beams.panel.restore(responses, lesson.cfr.shape[1]).mT
    cfr = cfr * beams.fit.operator.modes.shapes[:, 0].to(cfr.dtype)
    return 10 * power((cfr - lesson.cfr) * (lesson.cfr != 0)).mean((1, 2)).log10()


def _recording(config: dict[str, Any]) -> Any:
    if not config.get("channel"):
        require_sionna()
        return None
    link = build_link(config)
    if not isinstance(link.source, Recorded) or len(link.source.records) < 2:
        raise InputError(
            "model=beams trains on its own mix of channels, or on channel=recorded "
            "with two records or more"
        )
    return link
