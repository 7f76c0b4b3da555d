"""The words that files use for "no answer", and for an answer of none."""

import re

NO_ANSWER = re.compile(
    r"refus|\bdon.?t know|do not know|not sure|not ascertained|no (answer|response)|not applicable|inapplicable"
    r"|^(missing|unknown|blank|omitted|invalid|dk|niu|iap|n/?a)\b|legitimate skip|skipped|not (asked|administered)"
    r"|not in universe|not (stated|reported|reached)|prefer not",
    re.IGNORECASE,
)
NONE = re.compile(r"(none|zero|no (days|drinks|times|children))\.?", re.IGNORECASE)
