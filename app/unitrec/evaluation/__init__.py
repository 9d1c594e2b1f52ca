"""Cross-validation of the models, scored through the code that serves them."""

from unitrec.evaluation.plot import check_plot, save_plot
from unitrec.evaluation.report import Report
from unitrec.evaluation.run import evaluate

__all__ = ["Report", "check_plot", "evaluate", "save_plot"]
