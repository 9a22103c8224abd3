"""Take the network away before libtpu starts. It can look for a cloud server and report crashes."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

_SETTINGS = {"TPU_SKIP_MDS_QUERY": "1", "JAX_PLATFORMS": "cpu"}
_TRIED = "JAXCG_TRIED_UNSHARE"
_REFUSAL = "libtpu may only start with no network, and `unshare --net` cannot arrange that here."


def ensure(command: list[str]) -> None:
    """Return if this process has no network. Otherwise run the command with none, and exit."""
    if cut_off():
        os.environ.update(_SETTINGS)
        return
    if shutil.which("unshare") and _TRIED not in os.environ:
        for prefix in (["unshare", "--net"], ["unshare", "--net", "--map-root-user"]):
            if subprocess.run([*prefix, "true"], capture_output=True).returncode == 0:
                sys.exit(subprocess.call([*prefix, *command], env=os.environ | {_TRIED: "1"}))
    sys.exit(_REFUSAL)


def cut_off() -> bool:
    """Whether this process has no address, not even for loopback. Only Linux tells."""
    v4, v6 = Path("/proc/self/net/fib_trie"), Path("/proc/self/net/if_inet6")
    return v4.exists() and not any(table.read_text() for table in (v4, v6) if table.exists())
