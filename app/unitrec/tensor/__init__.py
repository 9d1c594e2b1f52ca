"""The paper: LLI and completion of any tensor, on NumPy and SciPy alone."""
