"""An SFTP server on loopback, for one folder and one made-up password."""

import os
import socket
import threading
from contextlib import contextmanager, suppress
from functools import wraps

import paramiko
from paramiko import SFTPAttributes


def _with_codes(method):
    @wraps(method)
    def answer(*arguments):
        try:
            found = method(*arguments)
        except OSError as error:
            return paramiko.SFTPServer.convert_errno(error.errno)
        return paramiko.SFTP_OK if found is None else found

    return answer


class _Login(paramiko.ServerInterface):
    def check_auth_password(self, username, password):
        return paramiko.AUTH_SUCCESSFUL if password == "made-up-sesame" else paramiko.AUTH_FAILED

    def check_channel_request(self, kind, chanid):
        return paramiko.OPEN_SUCCEEDED


class _Files(paramiko.SFTPServerInterface):
    def __init__(self, server, root):
        self.at = lambda path: root / os.path.normpath(f"/{path}").lstrip("/")

    @_with_codes
    def stat(self, path):
        return SFTPAttributes.from_stat(self.at(path).stat())

    @_with_codes
    def list_folder(self, path):
        return [SFTPAttributes.from_stat(one.stat(), one.name) for one in self.at(path).iterdir()]

    @_with_codes
    def open(self, path, flags, attr):
        handle = paramiko.SFTPHandle(flags)
        handle.readfile = handle.writefile = self.at(path).open("wb" if flags & (os.O_WRONLY | os.O_RDWR) else "rb")
        handle.stat = lambda: self.stat(path)
        return handle

    @_with_codes
    def mkdir(self, path, attr):
        self.at(path).mkdir()

    @_with_codes
    def remove(self, path):
        self.at(path).unlink()

    @_with_codes
    def posix_rename(self, old, new):
        if self.at(new).exists():  # as on servers that do not move a file onto another
            raise FileExistsError(17, "File exists")
        self.at(old).rename(self.at(new))


@contextmanager
def sftp_server(root):
    """Gives its address."""
    key, sessions = paramiko.ECDSAKey.generate(), []

    def accept():
        with suppress(OSError):
            while True:
                connection, _ = listener.accept()
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                sessions.append(session := paramiko.Transport(connection))
                session.add_server_key(key)
                session.set_subsystem_handler("sftp", paramiko.SFTPServer, _Files, root)
                session.start_server(threading.Event(), _Login())

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=accept, daemon=True).start()
        yield f"sftp://team:made-up-sesame@127.0.0.1:{listener.getsockname()[1]}"
    for session in sessions:
        session.close()
