"""One line for each change of state: a stable action key, then its details."""

import asyncio
import json
import logging
import re
import sys
from contextlib import suppress
from datetime import UTC, datetime

_logger = logging.getLogger("broker")
_json = json.JSONEncoder(default=str)


def info(action: str, **details: object) -> None:
    _log(logging.INFO, action, details)


def warning(action: str, **details: object) -> None:
    _log(logging.WARNING, action, details)


def error(action: str, **details: object) -> None:
    """For a failure that will not pass by itself, and that nothing else shows."""
    _log(logging.ERROR, action, details)


def debug(action: str, **details: object) -> None:
    _log(logging.DEBUG, action, details)


def bug(action: str, **details: object) -> None:
    """Logs the exception being handled, which we did not expect."""
    _logger.exception(action, extra={"details": details})


def _log(level: int, action: str, details: dict[str, object]) -> None:
    if _logger.isEnabledFor(level):  # Not `log`, which would walk the stack for a line number.
        record = logging.LogRecord(_logger.name, level, "", 0, action, None, None)
        record.details = details
        _logger.handle(record)


class _Formatter(logging.Formatter):
    """Values are quoted as JSON, so a peer's text cannot forge a line or drive a terminal."""

    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self.as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        details = getattr(record, "details", None)
        action = record.getMessage() if details is not None else record.name
        if details is None:
            details = {"message": record.getMessage()}
        details = {key: value for key, value in details.items() if value not in (None, "")}
        if record.exc_info:
            details["traceback"] = self.formatException(record.exc_info)
        if self.as_json:
            line = {"time": time, "level": record.levelname.lower(), "action": action}
            return _json.encode(line | details)
        pairs = (f"{key}={_quoted_if_needed(str(value))}" for key, value in details.items())
        return " ".join((time, f"{record.levelname:7}", action, *pairs))


def _quoted_if_needed(text: str) -> str:
    if re.fullmatch(r"[\w.:/@^\[\]-]+", text):
        return text
    return json.dumps(text, ensure_ascii=not text.isprintable())


class _Handler(logging.Handler):
    """Writes the routine lines of one turn of the event loop together, and any other at once.

    Each write releases the GIL to the store's thread, which costs more than formatting the line.
    """

    def __init__(self) -> None:
        super().__init__()
        self._lines: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        try:
            self._lines.append(self.format(record) + "\n")
        except Exception:
            self.handleError(record)
        if record.levelno > logging.INFO:
            self.flush()
        elif len(self._lines) == 1:
            try:
                asyncio.get_running_loop().call_soon(self.flush)
            except RuntimeError:
                self.flush()

    def flush(self) -> None:
        self.acquire()
        try:
            text, self._lines = "".join(self._lines), []
            with suppress(OSError, ValueError):  # A log that is closed or full stops no report.
                sys.stderr.write(text)
                sys.stderr.flush()
        finally:
            self.release()


def configure(format: str, level: str) -> None:
    handler = _Handler()
    handler.setFormatter(_Formatter(format == "json"))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    _logger.setLevel(level.upper())
    # These warn of a skipped run of a slow job and of malformed HTTP, which are both routine.
    logging.getLogger("apscheduler").setLevel(logging.ERROR)
    logging.getLogger("uvicorn.error").setLevel(logging.ERROR)
