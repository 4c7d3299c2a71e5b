"""The live view: a page of Mesa agents beside their limit, served to this computer alone.

`show` runs the agents frame by frame, `picture` draws them, `page` is the Solara page around that
picture, and `server` serves it. Solara's server patches much of the process that it runs in, so it
gets one of its own, and a notebook that calls `view` stays as it was.
"""

from __future__ import annotations

import os
import pickle
import socket
import subprocess
import sys
import webbrowser
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias, Unpack

from abm.errors import InputError, RunError
from abm.experiments.settings.keywords import Source, WatchSettings, takes
from abm.experiments.settings.readers import about, read_count, read_flag
from abm.extras import need
from abm.models import NAMES

HOST, PORT = "127.0.0.1", 8765
MOST_KEPT = 3  # servers of a notebook, each of which takes some 400 MB
INLINE_HEIGHT = 720  # pixels
EXTRA = ("altair", "solara", "uvicorn")
_SOLARA = {
    "SOLARA_APP": "abm.display.view.page",
    "SOLARA_MODE": "production",
    "SOLARA_ASSETS_PROXY": "true",
    "SOLARA_TELEMETRY_MIXPANEL_ENABLE": "false",
    "SOLARA_THEME_LOADER": "plain",
    "SOLARA_THEME_SHOW_BANNER": "false",
    "SOLARA_THEME_TITLE": "abm view",
    "SOLARA_KERNEL_CULL_TIMEOUT": "10m",
}
Server: TypeAlias = "subprocess.Popen[bytes]"
_kept: dict[int, Server] = {}  # by port, the oldest first


@takes(WatchSettings, engine="mesa")
def view(
    experiment: Source = NAMES[0],
    *,
    port: int = PORT,
    browser: bool = True,
    **settings: Unpack[WatchSettings],
) -> None:
    """Serve a page on which to watch the agents, until Ctrl-C. It needs no network.

    In a notebook the page opens below the cell, and the call returns at once. The last three such
    pages stay alive, for as long as the kernel does.

    Args:
        experiment: A model, its name, or a file, as for `abm.run`.
        port: Where on 127.0.0.1 to serve it; 0 picks a free port. So does a notebook, if the
            default is taken.
        browser: Whether to open the page.

    Example:
        >>> abm.view("search-image", size=10, port=0)  # doctest: +SKIP
    """
    need("view", "The live view", *EXTRA, otherwise="`abm animate` draws a GIF without it.")
    from abm.display.view.outlook import job_to_watch, to_watch

    inline, browser = _in_notebook(), read_flag("browser", browser)
    with about("port", port):
        port = read_count(port, 0, 65535)
    chosen = to_watch(experiment, **settings)
    job_to_watch(chosen)
    if port in _kept and port != PORT:
        _stop(_kept.pop(port))
    server = _start(_free_port(port, or_any=inline and port == PORT))
    try:
        address = _address(server, chosen)
        if inline:
            _keep(server, address)
            _show_inline(chosen.name, address, browser)
            return
        print(f"Watching {chosen.name} at {address} (Ctrl-C stops it).", flush=True)
        if browser:
            webbrowser.open(address)
        raise _stopped(server)
    except KeyboardInterrupt:
        pass
    finally:
        if server not in _kept.values():
            _stop(server)


def _start(port: int) -> Server:
    # The server must import this very package, and nothing from the working directory.
    paths = [str(Path(__file__).parents[3]), os.environ.get("PYTHONPATH", "")]
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "abm.display.view.server", str(port)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | _SOLARA | {"PYTHONPATH": os.pathsep.join(filter(None, paths))},
    )


def _address(server: Server, experiment: Any) -> str:
    """Hand the server its experiment, and wait until it is ready."""
    assert server.stdin and server.stdout
    with suppress(BrokenPipeError):
        server.stdin.write(pickle.dumps(experiment))
        server.stdin.flush()
    if address := server.stdout.readline().decode().strip():
        return address
    raise _stopped(server)


def _stopped(server: Server) -> RunError:
    return RunError(f"The view's server stopped, with exit status {server.wait()}.")


def _stop(server: Server) -> None:
    server.kill()
    server.communicate()


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def _keep(server: Server, address: str) -> None:
    _kept[int(address.rpartition(":")[2])] = server
    if len(_kept) > MOST_KEPT:
        _stop(_kept.pop(next(iter(_kept))))


def _show_inline(name: str, address: str, framed: bool) -> None:
    from IPython.display import IFrame, display

    print(f"Watching {name} at {address}", flush=True)
    if framed:
        display(IFrame(address, "100%", INLINE_HEIGHT, extras=['title="The live view"']))


def _free_port(port: int, or_any: bool) -> int:
    with about("port", port):
        try:
            socket.create_server((HOST, port)).close()
        except OSError as error:
            if or_any:
                return 0
            reason = os.strerror(error.errno or 0).lower()
            raise InputError(f"{reason}. Choose another port, or 0 for any free one.") from None
    return port
