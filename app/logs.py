"""Logging to standard error: plain lines for a terminal, one JSON object a line otherwise.

No patient details are logged. So there is no access log, whose paths name patients, and an
exception is logged by its kind and place alone, since its message may quote a measurement.
"""

import logging
import sys
import traceback
from datetime import UTC, datetime

import orjson


class _Formatter(logging.Formatter):
    def __init__(self, role: str, structured: bool) -> None:
        super().__init__()
        self._role, self._structured = role, structured

    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC)
        entry = {
            "time": moment.isoformat(timespec="milliseconds").replace("+00:00", "Z"),
            "level": record.levelname.lower(),
            "process": self._role,
            "pid": record.process,
            "logger": record.name,
            "message": record.getMessage().strip(),
        }
        if record.exc_info and (error := record.exc_info[1]):
            frames = traceback.extract_tb(error.__traceback__)[-6:]
            places = " > ".join(f"{f.filename.rpartition('/')[2]}:{f.lineno}" for f in frames)
            entry["error"] = f"{type(error).__name__} at {places}"
        if self._structured:
            return orjson.dumps(entry).decode()
        level = "" if record.levelno <= logging.INFO else f"{entry['level']}: "
        return f"{moment:%H:%M:%S} {self._role}: {level}{entry['message']} {entry.get('error', '')}"


def configure(role: str, log_format: str = "auto") -> None:
    structured = log_format == "json" or (log_format == "auto" and not sys.stderr.isatty())
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(role, structured))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    logging.getLogger("app").setLevel(logging.INFO)
