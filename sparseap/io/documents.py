"""Small JSON files that carry their format, its version and their own checksum."""

import json
import re
import zlib
from typing import Any, NamedTuple

from sparseap.errors import InputError
from sparseap.io.files import Location


class DamageError(InputError):
    """A file is not as it was written."""


class Checksum(NamedTuple):
    bytes: int
    crc32: int

    def extended(self, data: Any) -> "Checksum":
        return Checksum(self.bytes + memoryview(data).nbytes, zlib.crc32(data, self.crc32))

    @classmethod
    def of(cls, data: Any) -> "Checksum":
        return cls(0, 0).extended(data)


class Format(NamedTuple):
    name: str
    version: int
    remedy: str
    """What to do about a damaged file."""

    def write(
        self, file: Location, content: dict[str, Any], drafts: Location | None = None
    ) -> None:
        content = {"format": self.name, "version": self.version, **_plain(content)}
        text = json.dumps(content | {"crc32": _crc(content)}, indent=1)
        file.write(text.encode() + b"\n", durable=True, drafts=drafts)

    def is_of(self, file: Location) -> bool:
        """Whether the file was written in this format, even if it has been damaged since."""
        if not file.exists() or file.is_folder():
            return False
        return bool(re.search(rb'"format":\s*"%b"' % self.name.encode(), file.read(0, 4096)))

    def read(self, file: Location) -> dict[str, Any]:
        try:
            content = json.loads(file.read())
            name = content["format"]
            version = content["version"]
            newer = name == self.name and version > self.version
        except (ValueError, KeyError, TypeError) as error:
            raise self.damaged(file, f"it is not a {self.name} file") from error
        if newer:
            raise InputError(
                f"{file} has format version {version}, and this sparseap reads "
                f"up to version {self.version}: upgrade sparseap"
            )
        if content.pop("crc32", None) != _crc(content) or name != self.name:
            raise self.damaged(file, "its checksum is wrong")
        return {key: content[key] for key in content if key not in ("format", "version")}

    def read_part(self, file: Location, expected: Checksum) -> bytes:
        """A file that a document lists."""
        try:
            data = file.read()
        except FileNotFoundError as error:
            raise self.damaged(file, "it is missing") from error
        if Checksum.of(data) != expected:
            raise self.damaged(file, "its checksum is wrong")
        return data

    def damaged(self, file: Location, why: str) -> DamageError:
        return DamageError(f"{file} is damaged ({why}): {self.remedy}")


def _crc(content: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(content, sort_keys=True, separators=(",", ":")).encode())


def _plain(value: Any) -> Any:
    """Named tuples as JSON objects."""
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    return value
