"""Serve the observers' page on this machine. These are patients' recordings, so it answers only that page."""

from __future__ import annotations

import json
import os
import secrets
import socket
import threading
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import uvicorn
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import PlainTextResponse, RedirectResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from korotkoff.errors import KorotkoffError
from korotkoff.labelling.marks import Marks
from korotkoff.labelling.session import Change, Conflict, Session
from korotkoff.labelling.worklist import Task
from korotkoff.report.viewer.source import viewer_script, viewer_style

HOST = "127.0.0.1"
LONGEST_TEXT = 200
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
REFUSAL = "Open the whole address that `korotkoff label` printed. It is new each time the command starts."
CONFLICT = "These marks were changed elsewhere, perhaps in another tab. The saved ones are now shown."


def _guarded(app: ASGIApp, port: int, token: str) -> ASGIApp:
    """Refuse requests without the token (other users) or with a foreign Host or Origin (other sites)."""
    hosts = {f"{name}:{port}".removesuffix(":80") for name in (HOST, "localhost")}

    async def guard(scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(HEADERS)
            await send(message)

        headers, given = Headers(scope=scope), scope["path"].removeprefix("/").partition("/")[0]
        host = headers.get("host")
        is_ours = host in hosts and headers.get("origin", f"http://{host}") == f"http://{host}"
        has_token = secrets.compare_digest(given.encode(errors="replace"), token.encode())
        answer = app if is_ours and has_token else PlainTextResponse(REFUSAL, 403)
        await answer(scope, receive, send_with_headers)

    return guard


def _json(value: object, status: int = 200) -> Response:
    return Response(json.dumps(value), status, media_type="application/json")


def _change(body: bytes) -> Change:
    try:
        sent = json.loads(body)
        change = Change(**sent | {"marks": Marks(**sent["marks"])})
        texts = (change.subject, change.revision, change.tab, change.marks.unreadable or "")
        if all(type(text) is str and len(text) <= LONGEST_TEXT for text in texts) and change.serial > 0:
            return change
    except (ValueError, TypeError, KeyError):
        pass
    raise HTTPException(400, "That is not a set of marks.")


def _app(session: Session, token: str) -> Starlette:
    def task_in(request: Request) -> Task:
        if task := session.worklist.find(request.path_params["id"]):
            return task
        raise HTTPException(404)

    def fixed(media_type: str, *texts: str) -> Callable[[Request], Response]:
        return lambda _: Response("\n".join(texts), media_type=media_type)

    def own(name: str) -> str:
        return files("korotkoff.labelling").joinpath("page", name).read_text(encoding="utf-8")

    def save(task: Task, change: Change) -> Response:
        try:
            session.save(task, change)
        except Conflict:
            return _json({"error": CONFLICT}, 409)
        return _json(session.state(task))

    async def put(request: Request) -> Response:
        return await run_in_threadpool(save, task_in(request), _change(await request.body()))

    def ridge(request: Request) -> Response:
        return _json(session.ridge(task_in(request)))

    answers: dict[str, Callable[[Request], Any]] = {
        "": lambda _: RedirectResponse(f"/{token}/"),
        "/": fixed("text/html", own("index.html")),
        "/page.css": fixed("text/css", viewer_style(), own("page.css")),
        "/page.js": fixed("text/javascript", viewer_script(), own("client.js"), own("page.js")),
        "/tasks": lambda _: _json(session.listing()),
        "/tasks/{id}": lambda request: _json(session.state(task_in(request))),
        "/tasks/{id}/view": lambda request: Response(
            session.view(task_in(request)), media_type="application/json"
        ),
    }
    routes = [Route(f"/{token}{path}", answer) for path, answer in answers.items()]
    return Starlette(
        routes=[
            *routes,
            Route(f"/{token}/tasks/{{id}}", put, methods=["PUT"]),
            Route(f"/{token}/tasks/{{id}}/ridge", ridge, methods=["POST"]),  # its use is recorded
        ],
        exception_handlers={KorotkoffError: lambda _, error: _json({"error": error.with_flags}, 422)},
    )


class LabelServer:
    """Listens from the moment it is made, so that `address` can be given out before `run`."""

    def __init__(self, session: Session, port: int = 0) -> None:
        try:
            self._socket = socket.create_server((HOST, port))
        except OSError as error:
            raise KorotkoffError(
                f"port {port} cannot be opened ({os.strerror(error.errno or 0)})",
                "Give another --port, or leave it out for a free one",
            ) from error
        # Without this, each small answer waits 40 ms for the browser's acknowledgement.
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        port, token = self._socket.getsockname()[1], secrets.token_urlsafe(24)
        self.address = f"http://{HOST}:{port}/{token}/"
        self._session, self._stop = session, threading.Event()
        config = uvicorn.Config(
            _guarded(_app(session, token), port, token),
            log_config=None,
            access_log=False,
            lifespan="off",
            ws="none",
            proxy_headers=False,
            timeout_graceful_shutdown=2,
        )
        self._server = uvicorn.Server(config)

    def run(self) -> None:
        """Serve until `stop` or Ctrl-C."""
        ahead = threading.Thread(target=self._session.work_ahead, args=[self._stop], daemon=True)
        ahead.start()
        try:
            self._server.run([self._socket])
        finally:
            self._stop.set()
            self._socket.close()
            ahead.join()

    def stop(self) -> None:
        self._server.should_exit = True
