"""The `sparseap` program: every failure ends as one line and an exit status."""

import atexit
import gc
import logging
import os
import signal
import sys
from typing import NoReturn

import click

from sparseap.cli.commands import sparseap_group
from sparseap.errors import InputError, explain, redacted
from sparseap.wording import called_from_shell, for_shell, printable


def main() -> None:
    # Searching the libraries for garbage, as they load and at exit, is a fifth of a short run.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    # Leave by an exception, as on Ctrl-C, so that temporary files are removed.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if not os.environ.get("SPARSEAP_DEBUG"):
        # Dask logs tracebacks as it loses a scheduler. Levels would be reset when it is imported.
        for name in "distributed.client", "distributed.batched", "tornado.application", "asyncio":
            logging.getLogger(name).addFilter(lambda _: False)
    try:
        with called_from_shell():
            sparseap_group.main(prog_name="sparseap", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(2)
    except click.ClickException as error:
        _fail(redacted(error.format_message()), 2)
    except click.Abort as error:
        notes = getattr(error.__cause__, "__notes__", [])
        _fail(for_shell("; ".join(["interrupted", *notes])), 1)
    except Exception as error:
        if os.environ.get("SPARSEAP_DEBUG"):
            raise
        _fail(for_shell(explain(error)), 2 if isinstance(error, InputError) else 1)


def _fail(message: str, status: int) -> NoReturn:
    click.echo(f"error: {printable(message).strip()}", err=True)
    sys.exit(status)
