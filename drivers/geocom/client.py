"""One GeoCOM call at a time, each matched to its reply by a transaction id."""

import random
import time

from ...processing.errors import JobError
from ..link import Link, LinkError, PortTakenError
from .codes import OK
from .protocol import LAST_ID, Reply, Rpc, is_sign_on, parse_reply, request_line

QUICK = 5.0  # seconds for a call that only gets or sets
BOOT = 120.0  # for an instrument to restart
_WAKING = 70.0  # at the start of a round
_NO_PORT = 3.0  # for a port to appear, when none was open
_AFTER_DAMAGE = 1.0  # the damaged line may have been our reply, so wait only a little longer


class LineError(Exception):
    """A reply was lost or damaged, or the instrument restarted: its state is now unknown."""


class Client:
    def __init__(self, link: Link, longest_wait: float | None = None) -> None:
        self.link, self._longest_wait = link, longest_wait
        # Replies to an earlier process may still be on their way.
        self._transaction = random.randrange(LAST_ID)
        self.checksums: bool | None = None  # until probed

    def call(self, rpc: Rpc, *arguments: float, wait: float = QUICK) -> Reply:
        return self._exchange(rpc, arguments, min(wait, self._longest_wait or wait), bool(self.checksums))

    def _exchange(self, rpc: Rpc, arguments: tuple[float, ...], wait: float, checksum: bool) -> Reply:
        self._transaction = self._transaction % LAST_ID + 1
        self.link.write(request_line(rpc, self._transaction, arguments, checksum=checksum))
        deadline, restarted = time.monotonic() + wait, False
        while (line := self.link.read(deadline)) is not None:
            restarted |= is_sign_on(line)
            reply = parse_reply(line)
            if reply and reply.transaction == self._transaction:
                if restarted or (checksum and self.checksums and reply.code == OK and not reply.has_checksum):
                    break
                return reply
            if reply and reply.transaction == 0 and reply.code != OK:
                raise LineError(f"the instrument could not read the request (code {reply.code})")
            if reply is None:
                deadline = min(deadline, time.monotonic() + _AFTER_DAMAGE)
        raise LineError("the instrument restarted" if restarted else f"no sound reply to {rpc.name}")

    def wake(self, *, was_open: bool, patience: float | None = None) -> None:
        """Asks until the instrument answers in step, reopening the port with back-off."""
        if patience is None:
            longest = self._longest_wait or BOOT
            # One that has answered before may well be restarting; any other is more likely not there.
            patience = min(
                BOOT,
                BOOT if was_open else _WAKING,
                3 + longest if self.checksums is None else 10 + 2 * longest,
            )
        started, pause, unanswered = time.monotonic(), 0.1, 0
        while True:
            try:
                if unanswered % 2:
                    self._exchange(Rpc.COM_SwitchOnTPS, (1,), min(1, self._longest_wait or 1), False)
                    unanswered += 1
                    continue
                wait = min(1 + unanswered, QUICK, patience)
                if self._exchange(Rpc.COM_NullProc, (), wait, False).code == OK:
                    return self._probe_checksums()
                self.link.control.sleep(0.2)
                failure = None
            except PortTakenError:
                raise
            except LinkError as error:
                failure = error
                self.link.control.sleep(pause)
                pause = min(2 * pause, 5)
            except LineError:
                failure, was_open = None, True
                if unanswered % 3 == 2:  # a TCP peer that has gone gives no other sign
                    self.link.disconnect()
            unanswered += not failure
            if time.monotonic() - started > (
                patience if was_open or not failure else min(_NO_PORT, patience)
            ):
                self.link.disconnect()
                raise failure or JobError(
                    f"no answer on {self.link}. Check the cable, and that GeoCOM is on for this port."
                )

    def _probe_checksums(self) -> None:
        for _ in range(2 if self.checksums is None else 0):
            try:
                reply = self._exchange(Rpc.COM_NullProc, (), min(1, self._longest_wait or 1), True)
                self.checksums = reply.code == OK and reply.has_checksum
                return
            except LineError:
                self.checksums = False
