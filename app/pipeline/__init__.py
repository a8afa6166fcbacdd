"""Samples to estimates, by one code path whether live or offline. No I/O and no clock.

`timeline` orders the samples and settles corrections. `resample` turns a stretch of it into an
estimator's step, with `readings` and `artefacts` choosing what to trust and `doses` keeping the
dose. `run` feeds the steps to an estimator, and `rewind` takes it back when a sample comes late.
"""
