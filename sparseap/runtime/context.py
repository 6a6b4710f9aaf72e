"""Where a call does its work."""

import contextlib
import tempfile
import uuid
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, TypeVar, cast

from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from sparseap.errors import FilesLostError, InputError
from sparseap.io.files import Location, locate, writable_folder
from sparseap.io.temporary import Shared, scratch
from sparseap.options import Resources
from sparseap.progress import report
from sparseap.runtime.host import Host, Runtime
from sparseap.signatures import OptionGroup

if TYPE_CHECKING:
    from sparseap.runtime.dask.cluster import Cluster

T = TypeVar("T")


class Context(contextlib.ExitStack):
    """A runtime and scratch space, both let go of when the `with` block ends."""

    def __init__(self, options: OptionGroup | None = None) -> None:
        """Of the `options`, it takes those that are `Resources`."""
        super().__init__()
        resources = options.only(Resources) if options else Resources()
        self._workdir = resources.workdir
        folder = locate(self._workdir or tempfile.gettempdir())
        # Only a file system can be mapped, so a `workdir` in an object store does not count.
        paged_to = folder.path if folder.is_local else tempfile.gettempdir()
        limit = _in_bytes(resources.memory_limit)
        self.local = Host(resources.threads or CPU_COUNT, paged_to, limit)
        """This process, whether or not the work is done on a cluster."""
        self.runtime: Runtime = self.local
        self._on_workers: Location | None = None
        with contextlib.ExitStack() as stack:
            stack.callback(self.local.close)
            if isinstance(resources.client, Runtime):
                self.runtime = resources.client
            elif resources.client is not None:
                # distributed is slow to import.
                from sparseap.runtime.dask.cluster import Cluster, connected

                self.runtime = Cluster(stack.enter_context(connected(resources.client)))
            self.push(stack.pop_all())

    def __exit__(self, *details: Any) -> bool | None:
        self.runtime.close()  # Tasks stop before their files go.
        return super().__exit__(*details)

    @property
    def is_local(self) -> bool:
        return self.runtime is self.local

    @property
    def has_files_on_workers(self) -> bool:
        """Then the loss of one ends the context, with `FilesLostError`."""
        return self._on_workers is not None

    @property
    def _cluster(self) -> "Cluster":
        return cast("Cluster", self.runtime)

    @contextlib.contextmanager
    def scratch(self) -> Iterator[Location]:
        """An empty folder that tasks can write to, for the length of a `with` block.

        It is in `workdir` if all workers share that, and otherwise spread over their own folders.
        """
        if not self._on_workers:
            with scratch(self._workdir) as folder, self.if_shared(folder) as is_shared:
                if is_shared:
                    yield folder
                    return
            report("Keeping temporary files on the workers, which do not share `workdir`")
            self._on_workers = self.enter_context(self._cluster.own_folders())
        yield (folder := self._on_workers / uuid.uuid4().hex[:12])
        with contextlib.suppress(FilesLostError):  # The work may be done.
            folder.remove()

    @contextlib.contextmanager
    def if_shared(self, folder: Location) -> Iterator[bool]:
        """Whether tasks can write there. If so, that holds throughout the `with` block."""
        with contextlib.ExitStack() as stack:
            is_shared = False
            with contextlib.suppress(InputError):
                stack.enter_context(self.runtime.sharing(folder, written=True))
                is_shared = True
            yield is_shared

    def new_folder(self) -> Location:
        """The same, for as long as the context lasts."""
        return self.enter_context(self.scratch())

    def share_folder(self, folder: Location, what: str, private: bool = False) -> None:
        """Make one of the user's folders if need be, and make sure that tasks can write there."""
        writable_folder(folder, what, private)
        self.enter_context(self.runtime.sharing(folder, written=True))

    def through_workers(self, location: Location) -> Location:
        """For a file that tasks can read, but this process cannot."""
        return self._cluster.through_workers(location)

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
