"""Log lines, as text or JSON, with the job, node and key that they concern and without passwords."""

import json
import logging
import re

_SUBJECTS = ("job", "node", "key", "slot")
_SECRETS = re.compile(r"(://[^:/@\s]*:)[^\s]*(?=@)|([?&](?:password|token|api_key)=)[^&\s\"]+")


def redacted(text: str) -> str:
    return _SECRETS.sub(lambda found: f"{found[1] or found[2]}***", text)


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool, fixed: dict[str, str]) -> None:
        super().__init__()
        self._as_json, self._fixed = as_json, fixed

    def format(self, record: logging.LogRecord) -> str:
        subjects = self._fixed | {name: getattr(record, name) for name in _SUBJECTS if hasattr(record, name)}
        time, message = self.formatTime(record, "%Y-%m-%dT%H:%M:%S%z"), redacted(super().format(record))
        if self._as_json:
            return json.dumps({"time": time, "level": record.levelname.lower(), **subjects, "message": message})
        about = "".join(f" {name}={value}" for name, value in subjects.items())
        return f"{time} {record.levelname.lower()}{about}: {message}"


def configure_logs(as_json: bool, **fixed: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json, fixed))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    for name in ("flowq", "flowq_worker"):
        logging.getLogger(name).setLevel(logging.INFO)
