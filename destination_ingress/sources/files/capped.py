"""Running a reader in a process of its own, under a cap on memory.

A few hundred bytes of Parquet or of a workbook can describe gigabytes, which the libraries that
read them would allocate before we could look.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Generator
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from typing import IO, Any

from connector_kit.errors import ConnectorError
from destination_ingress.sources.tables import InputError

MEMORY_MB = 200
# Arrow's own allocator keeps what it frees, and NumPy would reserve memory for each core.
_FRUGAL = {"ARROW_DEFAULT_MEMORY_POOL": "system", "OPENBLAS_NUM_THREADS": "1"}


def need_extra(extra: str, package: str) -> None:
    if not find_spec(package):
        raise InputError(
            f"Reading it needs the extra [{extra}]. In the project's folder, run: "
            f"pip install '.[{extra}]'"
        )


def read_capped(module: str, file: IO[bytes], *arguments: object, advice: str) -> Generator[Any]:
    """What `read(file, *arguments)` of this module yields. Its own errors come through."""
    os.lseek(file.fileno(), 0, os.SEEK_SET)
    with subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, module, pickle.dumps(arguments).hex()],
        stdin=file,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,  # A library's last words can quote a value.
        env=os.environ | _FRUGAL | {"PYTHONPATH": os.pathsep.join(sys.path)},
    ) as process:
        assert process.stdout
        try:
            while (item := pickle.load(process.stdout)) is not None:
                if isinstance(item, ConnectorError):
                    raise item
                yield item
        except (EOFError, pickle.UnpicklingError):
            raise InputError(
                f"It is damaged, or reading it takes over {MEMORY_MB} MB of memory. {advice}."
            ) from None
        finally:
            process.kill()


def _main(module: str, arguments: str) -> None:
    read = import_module(f"{__package__}.{module}").read
    with suppress(ImportError, ValueError):  # Windows has no such cap, and a lower one stays.
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_MB * 10**6,) * 2)
    try:
        for item in read(sys.stdin.buffer, *pickle.loads(bytes.fromhex(arguments))):
            pickle.dump(item, sys.stdout.buffer)
        pickle.dump(None, sys.stdout.buffer)
    except ConnectorError as error:
        pickle.dump(error, sys.stdout.buffer)


if __name__ == "__main__":
    _main(*sys.argv[1:])
