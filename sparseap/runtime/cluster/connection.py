"""Reaching a Dask scheduler. TLS is set up by the caller's `Client`, or by Dask's configuration."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from distributed import Client

from sparseap.errors import InputError

CONNECT_SECONDS = 10


@contextlib.contextmanager
def connected(scheduler: object, **options: Any) -> Iterator[Any]:
    """`scheduler` is a `Client`, which stays open, or a scheduler's address or file."""
    if isinstance(scheduler, Client):
        if scheduler.status != "running":
            raise InputError("the Dask client is closed")
        yield scheduler
        return
    if not isinstance(scheduler, str | os.PathLike):
        raise InputError(
            f"client must be a distributed.Client, or a scheduler's address or file, "
            f"not {type(scheduler).__name__}"
        )
    name = os.fspath(scheduler)
    address = _address_in(name) if os.path.isfile(name) else name
    if ":" not in address:
        raise InputError(f"{name} is neither a scheduler file nor an address like tcp://host:8786")
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False, **options)
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        hint = (
            " (is TLS configured? see docs/recipes/cluster.md)"
            if address.startswith("tls:")
            else ""
        )
        raise InputError(f"cannot reach the Dask scheduler at {name}{hint}: {error}") from error
    try:
        yield client
    finally:
        with contextlib.suppress(OSError):
            client.close(timeout=CONNECT_SECONDS)


def _address_in(file: str) -> str:
    try:
        return str(json.loads(Path(file).read_bytes())["address"])
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{file} is not a scheduler file: it names no address") from error
