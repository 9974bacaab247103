"""`phasorlens serve`: MLflow's scoring protocol over HTTP, with a limit on a request's size."""

import io
import json
import logging
import socket
from importlib import metadata
from typing import Any

import pandas as pd
import uvicorn
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import JSONResponse, PlainTextResponse, Response
from starlette.routing import Route

from ...data.synchrophasor.address import Address
from ...models.errors import InputError
from .scoring_service import ScoringService

log = logging.getLogger(__name__)

MOST_BYTES = 32 << 20
_FORMS = ("dataframe_split", "dataframe_records", "instances", "inputs")


def serve_forever(service: ScoringService, host: str, port: int) -> None:
    listener = Address(socket.SOCK_STREAM, host, port).listen()
    service.reply(service.example(), None)  # Compile now, not in a first request.
    log.info("serving on http://%s:%d/invocations", host, port)
    uvicorn.Server(uvicorn.Config(application(service), log_level="warning")).run([listener])


def application(service: ScoringService) -> Starlette:
    async def invocations(request: Request) -> Response:
        kind = request.headers.get("content-type", "").partition(";")[0].strip().lower()
        if kind not in ("application/json", "text/csv"):
            return _refusal(415, "set Content-Type to application/json or text/csv")
        too_large = _refusal(413, f"a request may have {MOST_BYTES >> 20} MiB; send fewer frames")
        if int(request.headers.get("content-length", 0)) > MOST_BYTES:
            return too_large
        body = bytearray()
        async for chunk in request.stream():
            body += chunk
            if len(body) > MOST_BYTES:
                return too_large
        return await run_in_threadpool(_answer, service, kind, bytes(body))

    def ping(_: Request) -> Response:
        return PlainTextResponse("\n")

    def version(_: Request) -> Response:
        return PlainTextResponse(metadata.version("mlflow"))

    routes = [Route("/ping", ping), Route("/health", ping), Route("/version", version)]
    return Starlette(routes=[*routes, Route("/invocations", invocations, methods=["POST"])])


def _answer(service: ScoringService, kind: str, body: bytes) -> Response:
    try:
        table = service.reply(*_parse(kind, body))
    except InputError as error:
        return _refusal(400, str(error))
    return JSONResponse({"predictions": table.to_dict("records")})


def _parse(kind: str, body: bytes) -> tuple[pd.DataFrame, Any]:
    try:
        if kind == "text/csv":
            return pd.read_csv(io.BytesIO(body), float_precision="round_trip"), None
        content = json.loads(body)
        parameters = content.pop("params", None)
        if len(content) != 1 or next(iter(content)) not in _FORMS:
            raise ValueError(f"its keys are {list(content)[:5]}")
        ((form, data),) = content.items()
        if form == "dataframe_split":
            return pd.DataFrame(data["data"], columns=data["columns"]), parameters
        return pd.DataFrame(data), parameters
    except (
        ValueError,
        TypeError,
        KeyError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        raise InputError(
            f"the body is not a table of frames ({str(error)[:100]});"
            f" send params and one of {', '.join(_FORMS)}"
        ) from None


def _refusal(status: int, message: str) -> Response:
    text = json.dumps({"error_code": "BAD_REQUEST", "message": message})
    return Response(text, status, media_type="application/json")
