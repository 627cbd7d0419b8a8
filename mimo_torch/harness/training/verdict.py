"""What a training run has gained, and whether its checkpoint is worth using."""

import numpy as np

from mimo_torch.harness.evaluation.metrics import mean_with_interval
from mimo_torch.harness.training.base import Training

_RIVALS = ("start", "fixed")
_ROUNDING = 1e-3  # dB


def figures_of(module: Training) -> dict[str, float]:
    """Those of ``metrics.json``. The gains are paired over the validation scenarios."""
    best = module.figures_of_best()
    figures = {"nmse_db": float(best.mean()), "steps": module.best["training"]["steps"]}
    for name, each in zip(_RIVALS, (module.start_db, module.fixed_db), strict=True):
        if each is not None:
            figures[f"{name}_nmse_db"] = float(np.mean(each))
            figures |= mean_with_interval(f"gain_over_{name}_db", each - best)
    return figures


def verdict(module: Training, figures: dict[str, float]) -> str:
    lines, lost, is_open = [f"{'validation NMSE':<26}{figures['nmse_db']:.2f} dB"], [], False
    for name, words in zip(_RIVALS, ("the start", module.fixed_rule), strict=True):
        if (key := f"gain_over_{name}_db") in figures:
            gain, low, high = (figures[key + end] for end in ("", "_low", "_high"))
            lines.append(f"{f'gain over {words}':<26}{gain:.2f} dB (95%: {low:.2f} to {high:.2f})")
            lost += [words] * (not gain > -_ROUNDING)
            is_open |= low <= 0
    path = module.folder / module.file_name
    if lost:
        advice = "try a lower learning_rate, or more steps or records"
        return "\n".join(
            [*lines, f"It lost to {' and to '.join(lost)}, so do not use {path}; {advice}"]
        )
    lines += ["Its gain may be chance; more validation_scenarios would tell"] * is_open
    return "\n".join([*lines, f"Use it with: algo={module.algo} {module.option}={path}"])
