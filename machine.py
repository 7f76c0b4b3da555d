"""What this machine offers: cores, a folder for caches and who can write to it, and its own addresses."""

import errno
import ipaddress
import os
import stat
from pathlib import Path

from platformdirs import user_cache_dir

DISK_FULL = (errno.ENOSPC, errno.EDQUOT)


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def cache_dir() -> Path:
    """Where downloads and compiled code are kept."""
    return Path(os.environ.get("SVYBAYES_CACHE_DIR") or user_cache_dir("svybayes"))


def only_ours(path: Path) -> bool:
    """Whether nobody but this user and root can change `path`, or what will be made there.

    Ask before loading code or results from a cache. Whoever can write to a folder can swap what is in it, so every
    folder above counts, except that a sticky one such as /tmp protects the entries that exist.
    """
    if not hasattr(os, "geteuid"):
        return True
    protected = False  # becomes true once a path below this one exists
    for place in (real := Path(os.path.realpath(path)), *real.parents):
        try:
            status = place.stat()
        except FileNotFoundError:
            continue
        except OSError:
            return False
        shared = status.st_mode & stat.S_IWOTH or (status.st_mode & stat.S_IWGRP and not _own_group(status.st_gid))
        if status.st_uid not in (0, os.geteuid()) or (shared and not (protected and status.st_mode & stat.S_ISVTX)):
            return False
        protected = True
    return True


def _own_group(group: int) -> bool:
    """Whether this is the user's private group. Many systems give each user one, which may write to their files."""
    import grp
    import pwd

    try:
        user, found = pwd.getpwuid(os.geteuid()), grp.getgrgid(group)
    except KeyError:
        return False
    return group == user.pw_gid and found.gr_name == user.pw_name and set(found.gr_mem) <= {user.pw_name}


def unusable_proxy() -> str | None:
    """Return the name of any proxy variable with a scheme that httpx, and so Prefect, refuses with a traceback."""
    for name, value in os.environ.items():
        scheme, found, _ = value.lower().partition("://")
        named = name.lower() in ("http_proxy", "https_proxy", "all_proxy")
        if named and found and scheme not in ("http", "https", "socks5", "socks5h"):
            return name
    return None


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
