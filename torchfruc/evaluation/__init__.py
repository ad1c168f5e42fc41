"""Measuring methods against ground truth."""

from torchfruc.evaluation.metrics import mean_absolute_error, psnr, ssim
from torchfruc.evaluation.protocol import evaluate
from torchfruc.evaluation.results import Evaluation
from torchfruc.evaluation.synthetic import moving_scene

__all__ = ["Evaluation", "evaluate", "mean_absolute_error", "moving_scene", "psnr", "ssim"]
