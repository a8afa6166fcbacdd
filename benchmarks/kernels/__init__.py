"""Each module times one estimator beside a peer with `compare() -> list[Comparison]`."""
