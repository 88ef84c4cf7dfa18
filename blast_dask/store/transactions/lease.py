"""One writer per store, on any file system or bucket."""

import json
import os
import socket
import threading
import time
import uuid
from contextlib import suppress

import psutil

from blast_dask.errors import StoreError
from blast_dask.sizes import SIZES
from blast_dask.store.location import Location

SILENCE_SECONDS = 30.0


class Lease:
    """A key that its holder keeps rewriting. Whoever finds it silent may take it over.

    Silence is watched for, not worked out from time stamps, so clocks need not agree.
    """

    def __init__(self, key: Location) -> None:
        self._key = key
        self._holder = {
            "token": uuid.uuid4().hex,
            "machine": _machine(),
            "pid": os.getpid(),
            "started": psutil.Process().create_time(),
        }
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)

    def acquire(self) -> None:
        self._key.write_if_absent(self._record(0))
        found = self._key.read()
        if found is not None and not self._is_mine(found) and self._holder_is_alive(found):
            raise StoreError(
                f"Another run is writing to {self._key.label}. Wait for it to end, or choose "
                "another output."
            )
        if not self._is_mine(found):
            self._key.write(self._record(0))
        self._heart.start()

    def held(self) -> bool:
        return self._is_mine(self._key.read())

    def confirm(self) -> None:
        """Raise unless this run still holds the lease."""
        if not self.held():
            raise StoreError(
                f"Another run has taken over {self._key.label}, so this one stops without "
                "touching it. Give each run its own output."
            )

    def release(self) -> None:
        self._released.set()
        self._heart.join()
        if self.held():
            self._key.unlink()

    def _record(self, beat: int) -> bytes:
        return json.dumps(self._holder | {"beat": beat}).encode()

    def _is_mine(self, record: bytes | None) -> bool:
        return record is not None and str(self._holder["token"]).encode() in record

    def _beat(self) -> None:
        beat = 0
        while not self._released.wait(SIZES.heartbeat_seconds):
            beat += 1
            # A full disk or a network fault is for the run itself to report.
            with suppress(Exception):
                if not self.held():
                    return
                self._key.write(self._record(beat))

    def _holder_is_alive(self, record: bytes) -> bool:
        try:
            holder = json.loads(record)
            if holder["machine"] == _machine():
                process = psutil.Process(holder["pid"])
                same_process = abs(process.create_time() - holder["started"]) < 2
                return same_process and process.status() != psutil.STATUS_ZOMBIE
        except (ValueError, KeyError, psutil.NoSuchProcess):
            return False
        except psutil.AccessDenied:
            pass
        deadline = time.monotonic() + SILENCE_SECONDS
        while time.monotonic() < deadline:
            time.sleep(SIZES.heartbeat_seconds / 3)
            if (latest := self._key.read()) != record:
                return latest is not None
        return False


def _machine() -> str:
    """Names the scope of process ids: containers can share a host name but not their ids."""
    try:
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return socket.gethostname()
