"""A refusal that a caller can act on. The API turns it into an RFC 9457 problem document."""

from collections.abc import Mapping


class Problem(Exception):
    def __init__(self, status: int, detail: str, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(detail)
        self.status, self.detail, self.headers = status, detail, dict(headers or {})


class Unavailable(Problem):
    """Something that the service stands on is away, and the same request can be made again."""

    def __init__(self, detail: str) -> None:
        super().__init__(503, detail, {"Retry-After": "1"})
