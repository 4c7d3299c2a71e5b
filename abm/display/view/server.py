"""The process that serves the page. `view` starts it, with the experiment on its standard input.

It prints its address once it is ready, and ends when that input closes, so it cannot be orphaned.
"""

from __future__ import annotations

import logging
import os
import pickle
import signal
import socket
import sys
import threading
import time
import warnings

import uvicorn
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.routing import Mount
from starlette.staticfiles import StaticFiles

from abm.display.view import HOST


def _application() -> Starlette:
    from solara.server import settings, starlette

    # Solara's own route would fetch from the internet whatever file is not installed.
    assets = Mount("/_solara/cdn", StaticFiles(directory=settings.assets.proxy_cache_dir))
    return Starlette(
        routes=[assets, *starlette.routes],
        lifespan=starlette.lifespan,
        middleware=[Middleware(TrustedHostMiddleware, allowed_hosts=[HOST, "localhost"])],
    )


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to act on
    to_parent, sys.stdout = sys.stdout, sys.stderr
    warnings.filterwarnings("ignore", module="solara")  # advice on hosting, and on Mesa's code
    logging.getLogger("solara").setLevel(logging.ERROR)  # inside a notebook it misses its cookie
    listener = socket.create_server((HOST, int(sys.argv[1])))
    experiment = pickle.load(sys.stdin.buffer)
    application = _application()  # first, as Solara must patch widgets before any is imported

    from abm.display.view import outlook, page

    page.opening = experiment
    outlook.outlook(experiment)
    # Frames are PNG already, so compressing them again only costs time.
    config = uvicorn.Config(application, log_level="warning", ws_per_message_deflate=False)
    server = uvicorn.Server(config)

    def serve() -> None:
        try:
            server.run([listener])
        finally:
            os._exit(1)

    threading.Thread(target=serve, daemon=True).start()
    while not server.started:
        time.sleep(0.02)
    print(f"http://{HOST}:{listener.getsockname()[1]}", file=to_parent, flush=True)
    sys.stdin.buffer.read()
    os._exit(0)


if __name__ == "__main__":
    main()
