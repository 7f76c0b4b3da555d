"""What a run finds out about its data and its fits, as data. Only `reports.words` puts a finding into words."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

# A problem fails a fit. A warning casts doubt on its numbers, and a note does not. A method says what was done.
Severity = Literal["problem", "warning", "note", "method"]


@dataclass(frozen=True)
class Finding:
    """Something that a run found.

    `subject` names the parameters or columns concerned, and `values` has figures as JSON.
    """

    code: str
    severity: Severity
    subject: tuple[str, ...] = ()
    values: Mapping[str, Any] = field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        return {
            "code": self.code,
            "severity": self.severity,
            "subject": list(self.subject),
            "values": dict(self.values),
        }

    @classmethod
    def from_json(cls, record: Mapping[str, Any]) -> "Finding":
        return cls(record["code"], record["severity"], tuple(record["subject"]), record["values"])

    def __hash__(self) -> int:
        return hash((self.code, self.subject))


class Refusal(Exception):
    """Bad input whose cause is a finding. Whoever catches it puts that into words, as an `InputError`."""

    def __init__(self, why: Finding) -> None:
        super().__init__(why)
        self.why = why


def _finding(severity: Severity, code: str, subject: str | Iterable[object] = (), /, **values: Any) -> Finding:
    names = (subject,) if isinstance(subject, str) else tuple(map(str, subject))
    return Finding(code, severity, names, json.loads(json.dumps(values, default=_plain)))


def once(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """Drop each finding that has the same code and subject as an earlier one."""
    first: dict[tuple[str, tuple[str, ...]], Finding] = {}
    for finding in findings:
        first.setdefault((finding.code, finding.subject), finding)
    return tuple(first.values())


def _plain(value: Any) -> Any:
    if isinstance(value, Finding):
        return value.to_json()
    return value.tolist() if hasattr(value, "tolist") else list(value)


# Each takes a code, an optional subject and named values, as in warning("few-psus", names, df=3).
problem = partial(_finding, "problem")
warning = partial(_finding, "warning")
note = partial(_finding, "note")
method = partial(_finding, "method")
