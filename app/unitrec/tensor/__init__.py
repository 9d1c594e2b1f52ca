"""The paper: LLI and completion of any tensor, on NumPy and SciPy alone."""

from unitrec.tensor.completion import lli, tca
from unitrec.tensor.fit import Latent, TensorFit

__all__ = ["Latent", "TensorFit", "lli", "tca"]
