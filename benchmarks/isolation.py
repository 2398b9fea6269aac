"""Running a command in a network that has only loopback, since liblsl listens on every interface."""

import fcntl
import os
import shutil
import socket
import struct
import subprocess
import sys
import tempfile

_SET_FLAGS, _UP = 0x8914, 1


def can_isolate() -> bool:
    return (
        bool(shutil.which("unshare"))
        and not subprocess.run(["unshare", "-rn", "true"], check=False).returncode
    )


def isolated(*command: str) -> list[str]:
    return ["unshare", "-rn", sys.executable, __file__, *command]


if __name__ == "__main__":
    with socket.socket() as control:
        fcntl.ioctl(control, _SET_FLAGS, struct.pack("16sH22x", b"lo", _UP))
    with tempfile.NamedTemporaryFile("w", suffix=".cfg") as settings:
        settings.write("[ports]\nIPv6 = disable\n[multicast]\nResolveScope = machine\n[log]\nlevel = -2\n")
        settings.flush()
        more = {"LSLAPICFG": settings.name, "KNAV_ISOLATED": "1"}
        sys.exit(subprocess.run(sys.argv[1:], env=os.environ | more, check=False).returncode)
