"""Long runs that measure unitrec beside its peers. Run one with `python -m benchmarks.NAME`."""
