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
from typing import Any, Unpack

from abm.errors import InputError, RunError
from abm.experiments.settings.keywords import Source, WatchSettings, takes
from abm.experiments.settings.readers import about, read_count, read_flag
from abm.extras import need
from abm.models import NAMES

HOST = "127.0.0.1"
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


@takes(WatchSettings, engine="mesa")
def view(
    experiment: Source = NAMES[0],
    *,
    port: int = 8765,
    browser: bool = True,
    **settings: Unpack[WatchSettings],
) -> None:
    """Serve a page on which to watch the agents, until Ctrl-C. It needs no network.

    Args:
        experiment: A model, its name, or a file, as for `abm.run`.
        port: Where on 127.0.0.1 to serve it; 0 picks a free port.
        browser: Whether to open the page.

    Example:
        >>> abm.view("search-image", size=10, port=0)  # doctest: +SKIP
    """
    need("view", "The live view", *EXTRA, otherwise="`abm animate` draws a GIF without it.")
    from abm.display.view.outlook import job_to_watch, to_watch

    port, browser = _free_port(port), read_flag("browser", browser)
    chosen = to_watch(experiment, **settings)
    job_to_watch(chosen)
    # The server must import this very package, and nothing from the working directory.
    paths = [str(Path(__file__).parents[3]), os.environ.get("PYTHONPATH", "")]
    server = subprocess.Popen(
        [sys.executable, "-P", "-m", "abm.display.view.server", str(port)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | _SOLARA | {"PYTHONPATH": os.pathsep.join(filter(None, paths))},
    )
    assert server.stdin and server.stdout
    try:
        with suppress(BrokenPipeError):
            server.stdin.write(pickle.dumps(chosen))
            server.stdin.flush()
        if address := server.stdout.readline().decode().strip():
            print(f"Watching {chosen.name} at {address} (Ctrl-C stops it).", flush=True)
            if browser:
                webbrowser.open(address)
        raise RunError(f"The view's server stopped, with exit status {server.wait()}.")
    except KeyboardInterrupt:
        pass
    finally:
        server.kill()
        server.communicate()


def _free_port(given: Any) -> int:
    with about("port", given):
        port = read_count(given, 0, 65535)
        try:
            socket.create_server((HOST, port)).close()
        except OSError as error:
            reason = os.strerror(error.errno or 0).lower()
            raise InputError(f"{reason}. Choose another port, or 0 for any free one.") from None
    return port
