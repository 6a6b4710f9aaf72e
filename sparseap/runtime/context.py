"""Where a call does its work."""

import contextlib
from collections.abc import Iterator
from typing import Any, TypeVar

from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from sparseap.errors import InputError
from sparseap.io.files import Location, locate, writable_folder
from sparseap.io.temporary import Shared, scratch
from sparseap.options import Resources
from sparseap.runtime.host import Host, Runtime
from sparseap.runtime.paging import scratch_folder
from sparseap.signatures import OptionGroup

T = TypeVar("T")


class Context(contextlib.ExitStack):
    """A runtime and scratch space, both let go of when the `with` block ends."""

    def __init__(self, options: OptionGroup | None = None) -> None:
        """Of the `options`, it takes those that are `Resources`."""
        super().__init__()
        resources = options.only(Resources) if options else Resources()
        self._workdir = resources.workdir
        folder = None if self._workdir is None else locate(self._workdir)
        limit = _in_bytes(resources.memory_limit)
        self.local = Host(resources.threads or CPU_COUNT, scratch_folder(folder), limit)
        """This process, whether or not the work is done on a cluster."""
        self.runtime: Runtime = self.local
        with contextlib.ExitStack() as stack:
            stack.callback(self.local.close)
            if isinstance(resources.client, Runtime):
                self.runtime = resources.client
            elif resources.client is not None:
                # distributed is slow to import.
                from sparseap.runtime.dask.cluster import Cluster, connected

                self.runtime = Cluster(stack.enter_context(connected(resources.client)), folder)
            self.push(stack.pop_all())

    def __exit__(self, *details: Any) -> bool | None:
        self.runtime.close()  # Tasks stop before their files go.
        return super().__exit__(*details)

    @property
    def is_local(self) -> bool:
        return self.runtime is self.local

    @contextlib.contextmanager
    def scratch(self) -> Iterator[Location]:
        """An empty folder that tasks can write to, for the length of a `with` block."""
        with scratch(self._workdir) as folder, self.runtime.sharing(folder, written=True):
            yield folder

    def new_folder(self) -> Location:
        """The same, for as long as the context lasts."""
        return self.enter_context(self.scratch())

    def share_folder(self, folder: Location, what: str, private: bool = False) -> None:
        """Make one of the user's folders if need be, and make sure that tasks can write there."""
        writable_folder(folder, what, private)
        self.enter_context(self.runtime.sharing(folder, written=True))

    def share(self, value: T) -> T | Shared[T]:
        """For many tasks to take as an argument, however large it is."""
        return value if self.is_local else Shared(value)


def _in_bytes(size: int | str | None) -> int | None:
    try:
        limit = None if size is None else parse_bytes(size)
    except (ValueError, TypeError, AttributeError, OverflowError):
        limit = 0
    if limit is not None and limit <= 0:
        raise InputError(f"`memory_limit` must be a size such as 4GiB, not {size!r}")
    return limit
