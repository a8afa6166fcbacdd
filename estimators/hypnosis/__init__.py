"""Depth of hypnosis: propofol and remifentanil go in, and the BIS is observed."""
