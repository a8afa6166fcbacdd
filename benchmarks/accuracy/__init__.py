"""Each module measures one estimator with `evaluate(plots: Path) -> list[Finding]`."""
