"""The models compared on random folds or in time order, through the code that serves them."""

from unitrec.evaluation.by_time import evaluate_by_time
from unitrec.evaluation.plot import check_plot, save_plot
from unitrec.evaluation.report import Report, TimeReport
from unitrec.evaluation.run import evaluate

__all__ = ["Report", "TimeReport", "check_plot", "evaluate", "evaluate_by_time", "save_plot"]
