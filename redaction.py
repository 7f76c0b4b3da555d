"""Addresses without the parts that may be secrets: the user, the password, the query and the fragment."""

import re

_IN_TEXT = re.compile(r"(?<![A-Za-z0-9+])[A-Za-z][A-Za-z0-9+]{1,30}://(?:[^\s/@]*:[^/@\n]{0,200}@)?\S*")
_HOST = re.compile(r"(\[[^\]]*\]|[^:]*)(:\d*)?")


def public_url(url: str) -> str:
    """Return `url` without its secrets, so that it can be shown and recorded. It need not be a valid address."""
    scheme, separator, rest = url.partition("://")
    if not separator:
        return url
    authority = re.split("[/?#]", rest, maxsplit=1)[0]
    if _HOST.fullmatch(authority.rpartition("@")[2]) and not ("@" in authority and "@" in rest[len(authority) :]):
        rest = rest[authority.rfind("@") + 1 :]
    elif "@" in rest:  # the password holds / ? or #, so it cannot be told from the path
        before, _, rest = rest.rpartition("@")
        rest = "…" if re.search(r"[?#][^@]*=[^@]*$", before) else rest
    elif not authority.startswith("["):
        rest = authority.partition(":")[0] + rest[len(authority) :]
    return f"{scheme}://{re.split('[?#]', rest, maxsplit=1)[0]}"


def redacted(text: str) -> str:
    """Return `text` with the secrets removed from every address in it."""

    def shown(match: re.Match[str]) -> str:
        address = match[0].rstrip("'\".,:;)]}>")
        return public_url(address) + match[0][len(address) :]

    return _IN_TEXT.sub(shown, text) if "://" in text else text
