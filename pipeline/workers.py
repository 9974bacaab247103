"""Where the parallel map runs: on this machine's cores, or on a Dask cluster."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import joblib

from ..models.errors import InputError
from .config import Config

log = logging.getLogger(__name__)

_CONNECT_SECONDS = 10


@contextmanager
def workers(config: Config) -> Iterator[None]:
    address = config.parallel.address
    if (config.parallel.backend == "dask") != bool(address):
        raise InputError(
            "parallel=dask and parallel.address=tcp://HOST:PORT go together; give both"
        )
    if not address:
        with joblib.parallel_config(n_jobs=config.workers or -1):
            yield
        return
    try:
        from distributed import Client

        client = Client(address, timeout=_CONNECT_SECONDS)
    except ImportError:
        raise InputError("parallel=dask needs the extra; pip install '.[cluster]'") from None
    except (OSError, ValueError):
        raise InputError(
            f"no Dask scheduler answers at {address}; check parallel.address="
        ) from None
    with client, joblib.parallel_config(backend="dask", n_jobs=-1, wait_for_workers_timeout=0):
        if not client.nthreads():
            log.info("the Dask scheduler at %s has no worker yet; waiting for one", address)
            client.wait_for_workers(1)
        yield
