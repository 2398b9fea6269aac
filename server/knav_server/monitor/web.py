"""The dashboard's web server: read-only, and on loopback."""

import socket
import threading
from collections.abc import Callable
from pathlib import Path

import uvicorn
from plotly.offline import get_plotlyjs
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.requests import Request
from starlette.responses import JSONResponse, PlainTextResponse, Response
from starlette.routing import Route

from knav_server.monitor.state import State

_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; style-src 'self' 'unsafe-inline'",
    "Cache-Control": "no-store",
}


def start(state: State, port: int) -> int:
    """Serve on a thread until the process ends; gives the port. Raises OSError if that is taken."""
    listener = socket.create_server(("127.0.0.1", port))

    def latest(request: Request) -> Response:
        try:
            window_s = float(request.query_params.get("window_s", 0))
        except ValueError:
            return PlainTextResponse("window_s must be a number", 400)
        return JSONResponse(state.snapshot(window_s), headers=_HEADERS)

    def own(name: str) -> str:
        return Path(__file__).with_name(name).read_text(encoding="utf-8")

    routes = [
        Route("/", _fixed(own("page.html"), "text/html")),
        Route("/page.css", _fixed(own("page.css"), "text/css")),
        Route("/page.js", _fixed(own("page.js"), "text/javascript")),
        Route("/plotly.js", _fixed(get_plotlyjs(), "text/javascript")),
        Route("/state", latest),
        Route("/banner", lambda _: JSONResponse(state.banner(), headers=_HEADERS)),
    ]
    # A page from elsewhere could otherwise read the scan, through a name that it points at loopback.
    hosts = Middleware(TrustedHostMiddleware, allowed_hosts=["127.0.0.1", "localhost"])
    config = uvicorn.Config(Starlette(routes=routes, middleware=[hosts]), log_level="error", lifespan="off")
    threading.Thread(target=uvicorn.Server(config).run, args=([listener],), daemon=True).start()
    return int(listener.getsockname()[1])


def _fixed(text: str, media_type: str) -> Callable[[Request], Response]:
    body = text.encode()
    return lambda _: Response(body, media_type=media_type, headers=_HEADERS)
